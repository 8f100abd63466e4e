"""One content's bytes on disk, in aligned blocks that may arrive in any order.

The file is sparse. The content lies at its own offsets, and after it comes a *slot* for each block,
which holds the block's checksum once it is complete. A last slot marks the content as verified.
No write needs to reach the disk before another, since no block is used until it is seen to match.
"""

import contextlib
import fcntl
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from xxhash import xxh3_64

from whittlecdn.delivery.contract.digests import Digest
from whittlecdn.delivery.contract.reply import Bytes
from whittlecdn.delivery.http.sendfile import FileRange
from whittlecdn.scheduling.eviction import BLOCK_BYTES, DISK_BLOCK_BYTES

_SLOT_BYTES, _FILLED = 8, b"\x01"
_NO_SLOT = bytes(_SLOT_BYTES)
_AS_FLAG = bytes(byte == _FILLED[0] for byte in range(256))


class NotKeptError(Exception):
    """The cache cannot store or give some bytes, which must then be passed straight through."""


def block_start(position: int) -> int:
    return position - position % BLOCK_BYTES


def block_end(stop: int) -> int:
    return stop + -stop % BLOCK_BYTES


class BlockFile:
    """Any process may read it, and the one that has the lock may write. It raises `OSError`."""

    def __init__(self, path: Path, size: int, identity: str) -> None:
        """`identity` goes into each checksum, so that no other content's block can pass for one."""
        self.fd, self.size = os.open(path, os.O_RDWR), size
        self.is_locked = False
        self.present_bytes = 0
        self._seed = xxh3_64(identity.encode()).intdigest()
        self._count = block_end(size) // BLOCK_BYTES
        self._checked = bytearray(self._count)
        self._begun: dict[int, tuple[int, xxh3_64]] = {}
        """The length and the running checksum of each block of which only the start is here."""
        try:
            self._read_slots()
        except OSError:
            os.close(self.fd)
            raise

    @property
    def is_complete(self) -> bool:
        return 0 not in self._present

    @property
    def is_gone(self) -> bool:
        """Whether it has been deleted, cut short or lost."""
        try:
            status = os.fstat(self.fd)
        except OSError:
            return True
        return not status.st_nlink or (status.st_size < self.size and 1 in self._present)

    @property
    def disk_bytes(self) -> int:
        """The room that its content takes, with the parts of blocks that were never completed."""
        for_slots = self._count * _SLOT_BYTES + 2 * DISK_BLOCK_BYTES
        return max(
            self.present_bytes, min(os.fstat(self.fd).st_blocks * 512 - for_slots, self.size)
        )

    def detach(self) -> int:
        """Its descriptor, to close. A later use then fails, and cannot reach some other file."""
        fd, self.fd = self.fd, -1
        return fd

    def present_until(self, span: range) -> int:
        """The first missing byte from the start of the span's first block, or else its stop."""
        block = self._present.find(0, span.start // BLOCK_BYTES, -(-span.stop // BLOCK_BYTES))
        if block < 0:
            return span.stop
        return min(block * BLOCK_BYTES + self._begun.get(block, (0,))[0], span.stop)

    def missing_until(self, position: int) -> int:
        """The start of the next block after this position's that is here, if only in part."""
        after = position // BLOCK_BYTES + 1
        found = [self._present.find(1, after), *self._begun]
        return min((block * BLOCK_BYTES for block in found if block >= after), default=self.size)

    def has(self, spans: Iterable[range]) -> bool:
        return all(self.present_until(span) == span.stop for span in spans)

    def chunk(self, span: range) -> FileRange:
        """If it cannot be read, every block is checked again, and those at fault are replaced."""
        return FileRange(self.fd, span, self._forget_checks)

    def unchecked(self, span: range) -> list[int]:
        """Of the blocks under a span that is present, those that may have been damaged on disk."""
        blocks = range(span.start // BLOCK_BYTES, -(-span.stop // BLOCK_BYTES))
        return [block for block in blocks if self._present[block] > self._checked[block]]

    def intact(self, blocks: Sequence[int]) -> list[int]:
        """Those that match their checksums. It changes nothing, so a thread may call it."""
        return [block for block in blocks if self._is_intact(block)]

    def on_checked(self, blocks: Sequence[int], intact: Sequence[int]) -> None:
        """The others are missing from now on."""
        for block in blocks:
            if block in intact:
                self._checked[block] = 1
            elif self._present[block] > self._checked[block]:
                self._present[block] = 0
                self.present_bytes -= len(self._span_of(block))
                with contextlib.suppress(OSError):
                    self._write_slot(block, _NO_SLOT)

    def is_verified(self, digest: Digest) -> bool:
        return self._verified_slot == self._slot_for(digest)

    def mark_verified(self, digest: Digest) -> None:
        self._verified_slot = self._slot_for(digest)
        with contextlib.suppress(OSError):  # It is then verified again after a restart.
            self._write_slot(self._count, self._verified_slot)

    def lock(self) -> bool:
        """False if another process has it. Either way, it takes in what others have written."""
        if not self.is_locked:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self.is_locked = True
            self._read_slots()
        return self.is_locked

    def lacks(self, position: int) -> bool:
        """Even with what other processes have written since it last looked."""
        if not (self.is_locked or self.is_complete):
            with contextlib.suppress(OSError):
                self._read_slots()
        return not self.has([range(position, position + 1)])

    def unlock(self) -> None:
        """The blocks that are only begun are forgotten."""
        if self.is_locked:
            self.present_bytes -= sum(length for length, _ in self._begun.values())
            self._begun.clear()
            self.is_locked = False
            fcntl.flock(self.fd, fcntl.LOCK_UN)

    def append(self, position: int, data: Bytes) -> None:
        """Bytes that are missing, from the start of a block or from where one was left off."""
        if self._verified_slot != _NO_SLOT:
            self._write_slot(self._count, _NO_SLOT)
            self._verified_slot = _NO_SLOT
        rest = memoryview(data)
        self._write(position, rest)
        while rest:
            span = self._span_of(block := position // BLOCK_BYTES)
            part, rest = rest[: span.stop - position], rest[span.stop - position :]
            checksum = self._begun.pop(block)[1] if block in self._begun else self._checksum(block)
            checksum.update(part)
            position, self.present_bytes = position + len(part), self.present_bytes + len(part)
            if position < span.stop:
                self._begun[block] = position - span.start, checksum
            else:
                self._present[block] = self._checked[block] = 1
                self._write_slot(block, _slot_of(checksum))

    def _forget_checks(self) -> None:
        self._checked = bytearray(self._count)

    def _read_slots(self) -> None:
        length = (self._count + 1) * _SLOT_BYTES
        slots = os.pread(self.fd, length, self.size).ljust(length, b"\0")
        self._present = bytearray(slots[:-_SLOT_BYTES:_SLOT_BYTES].translate(_AS_FLAG))
        self._verified_slot = slots[-_SLOT_BYTES:]
        short_by = -self.size % BLOCK_BYTES if self._present.endswith(_FILLED) else 0
        self.present_bytes = self._present.count(1) * BLOCK_BYTES - short_by

    def _is_intact(self, block: int) -> bool:
        checksum = self._checksum(block)
        try:
            checksum.update(FileRange(self.fd, self._span_of(block)).read())
            slot = os.pread(self.fd, _SLOT_BYTES, self.size + block * _SLOT_BYTES)
        except OSError:
            return False
        return slot == _slot_of(checksum)

    def _span_of(self, block: int) -> range:
        return range(block * BLOCK_BYTES, min((block + 1) * BLOCK_BYTES, self.size))

    def _checksum(self, block: int) -> xxh3_64:
        """It only has to catch damage, and a cryptographic hash would slow every miss."""
        return xxh3_64(seed=xxh3_64(block.to_bytes(8), self._seed).intdigest())

    def _slot_for(self, digest: Digest) -> bytes:
        return _slot_of(xxh3_64(digest.hexadecimal.encode(), self._seed))

    def _write_slot(self, number: int, slot: bytes) -> None:
        self._write(self.size + number * _SLOT_BYTES, memoryview(slot))

    def _write(self, position: int, data: memoryview) -> None:
        while data:
            written = os.pwrite(self.fd, data, position)
            position, data = position + written, data[written:]


def _slot_of(checksum: xxh3_64) -> bytes:
    return _FILLED + checksum.digest()[len(_FILLED) :]
