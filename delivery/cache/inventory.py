"""Listing and purging a cache from outside the processes that use it."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from typing import NamedTuple

from whittlecdn.delivery.cache.directory import CacheDirectory
from whittlecdn.delivery.cache.index import CacheIndex, IndexRow
from whittlecdn.delivery.cache.record import CacheRecord
from whittlecdn.delivery.contract.wire import decode_path
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.eviction import footprint
from whittlecdn.scheduling.routing import PathPatterns

_ROWS_AT_ONCE = 200
"""So few that a process which is serving never waits long for the index."""
_TRIES_WHEN_FULL, _BETWEEN_TRIES_S = 50, 0.2


class KeptFile(NamedTuple):
    """An entry, as users are shown it."""

    path: str
    """As clients wrote it, and so in printable ASCII."""
    size: int
    kept: int
    """While it is being filled, this counts the room that is reserved for its next bytes too."""
    upstreams: list[str]


def kept_files(directory: CacheDirectory, purging: PathPatterns | None) -> Iterator[KeptFile]:
    """In the order of their paths. With patterns, only those that match, once they are deleted."""
    try:
        if not directory.index_file.exists():
            return
        with contextlib.closing(CacheIndex(directory.index_file)) as index:
            path = name = ""
            while rows := index.after(path, name, _ROWS_AT_ONCE):
                path, name = rows[-1].path, rows[-1].name
                if purging:
                    rows = [row for row in rows if _matches(purging, row.path)]
                    _remove(directory, index, [row.name for row in rows])
                yield from filter(None, map(_described, rows))
    except (OSError, sqlite3.Error) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(f"{directory.path}: cannot use this cache: {why}") from None


def _remove(directory: CacheDirectory, index: CacheIndex, names: list[str]) -> None:
    """On a full disk, the index has room only once `serve` has closed the deleted files."""
    for _ in range(_TRIES_WHEN_FULL):
        try:
            return directory.remove(index, names)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_FULL":
                raise
        time.sleep(_BETWEEN_TRIES_S)
    return directory.remove(index, names)


def _matches(patterns: PathPatterns, path: str) -> bool:
    """Decoded, as for `--immutable`, or else as it is listed."""
    return patterns.matches(decode_path(path)) or patterns.matches(path)


def _described(row: IndexRow) -> KeptFile | None:
    if record := CacheRecord.unpack(row.record):
        kept = min(row.footprint - footprint(0), record.size)
        return KeptFile(row.path, record.size, kept, sorted(record.serials))
    return None
