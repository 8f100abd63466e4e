"""What a cache gives up when it is full: one rule for the gateway and for replays of a log.

It is segmented LRU. A file starts on *probation*, and is *protected* once it is asked for again.
Files on probation go first, so one pass over many files does not flush the popular ones.
"""

from collections.abc import Container, Iterator
from enum import IntEnum
from typing import Protocol, TypeVar

Key = TypeVar("Key")

BLOCK_BYTES = 2**18
"""A cache keeps a file in aligned blocks of this size."""

_PROTECTED_SHARE = 0.8
_MOST_DEMOTED = 16
"""At once, or a large file could take seconds to displace small ones. Later hits do the rest."""
DISK_BLOCK_BYTES, _RECORD_BYTES = 4096, 1024


class Segment(IntEnum):
    """In the order in which they are evicted from."""

    PROBATION = 0
    PROTECTED = 1


class Segments(Protocol[Key]):
    """A cache's entries, each with its `footprint`. A new one joins the end of `PROBATION`."""

    def size(self, segment: Segment) -> int: ...

    def oldest_first(self, segment: Segment) -> Iterator[Key]:
        """It need not survive a change."""

    def move_to_end(self, key: Key, segment: Segment) -> None:
        """From whichever segment it is in."""

    def remove(self, key: Key) -> None: ...


def footprint(size: int) -> int:
    """What that many bytes of one file count for: whole blocks of the disk, and its record."""
    return size + -size % DISK_BLOCK_BYTES + _RECORD_BYTES


def most_kept(size: int, capacity: int) -> int:
    """The largest footprint for a file. One that cannot fit may only have some ranges kept."""
    whole = footprint(size)
    return whole if whole <= capacity else capacity - int(capacity * _PROTECTED_SHARE)


def promote(segments: Segments[Key], key: Key, capacity: int) -> None:
    """For an entry that has been asked for again."""
    segments.move_to_end(key, Segment.PROTECTED)
    for _ in range(_MOST_DEMOTED):
        if segments.size(Segment.PROTECTED) <= capacity * _PROTECTED_SHARE:
            return
        segments.move_to_end(next(segments.oldest_first(Segment.PROTECTED)), Segment.PROBATION)


def evict(segments: Segments[Key], capacity: int, in_use: Container[Key] = ()) -> Iterator[Key]:
    """Removes entries until the rest fit, or are all in use. It yields each that it removes."""
    while sum(map(segments.size, Segment)) > capacity:
        keys = (key for segment in Segment for key in segments.oldest_first(segment))
        if (victim := next((key for key in keys if key not in in_use), None)) is None:
            return
        segments.remove(victim)
        yield victim
