"""Reading a file while noticing whether its content changes."""

import asyncio
import os
import time
import weakref
from typing import NamedTuple, Self

from blake3 import blake3

from whittlecdn.delivery.contract.versions import MAX_SAMPLE_BYTES
from whittlecdn.delivery.origin.errors import FileChangedError

_SAMPLED_BLOCKS, _SAMPLED_BLOCK_BYTES = 16, 4096
# File times tick coarsely, so two writes closer than this can leave the same status.
_SETTLE_S = 0.02


class FileStatus(NamedTuple):
    """What the file system tells of a file."""

    device: int
    inode: int
    size: int
    modified_ns: int
    changed_ns: int
    """Moves on every write, but also on a rename, a new link or a change of mode."""

    @classmethod
    def of(cls, descriptor: int) -> Self:
        told = os.fstat(descriptor)
        return cls(told.st_dev, told.st_ino, told.st_size, told.st_mtime_ns, told.st_ctime_ns)


def read_cached(descriptor: int, start: int, size: int) -> bytearray | None:
    """None unless the page cache holds them all."""
    if not hasattr(os, "RWF_NOWAIT"):
        return None
    data = bytearray(size)
    try:
        return data if os.preadv(descriptor, [data], start, os.RWF_NOWAIT) == size else None
    except OSError:
        return None


class OpenFile:
    """A descriptor that requests and threads share. It is closed when the last one lets go."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)
        self.status = FileStatus.of(descriptor)
        self.sample: str | None = None

    async def read(self, start: int, size: int) -> bytes | bytearray:
        """Bytes of the content that `sample` was taken of."""
        data = await self._read(start, size)
        if (status := self.current_status()) != self.status:
            # Usually a rename or a link. The sample catches most writes whose date was set back.
            if await self.take_sample() != self.sample:
                raise FileChangedError
            self.status = status
        return data

    async def take_sample(self) -> str:
        """The digest of a small file, or of blocks spread evenly over a large one."""
        if 0 <= (age_s := time.time() - self.current_status().changed_ns / 1e9) < _SETTLE_S:
            await asyncio.sleep(_SETTLE_S - age_s)
        if self.status.size <= MAX_SAMPLE_BYTES:
            data = await self._read(0, self.status.size)
        else:
            data = await asyncio.to_thread(self._read_blocks)
        self.current_status()
        return blake3(data).hexdigest()

    def current_status(self) -> FileStatus:
        """Raises if it shows a write."""
        status = FileStatus.of(self._descriptor)
        if (status.size, status.modified_ns) != (self.status.size, self.status.modified_ns):
            raise FileChangedError
        return status

    def read_blocking(self, start: int, size: int) -> bytes:
        """The caller must check `current_status` afterwards."""
        data = os.pread(self._descriptor, size, start)
        if len(data) < size:
            raise FileChangedError
        return data

    async def _read(self, start: int, size: int) -> bytes | bytearray:
        """From the page cache at once, or else in a thread, so that no disk delays an agent."""
        data = read_cached(self._descriptor, start, size)
        return await asyncio.to_thread(self.read_blocking, start, size) if data is None else data

    def _read_blocks(self) -> bytes:
        last = self.status.size - _SAMPLED_BLOCK_BYTES
        starts = (last * number // (_SAMPLED_BLOCKS - 1) for number in range(_SAMPLED_BLOCKS))
        return b"".join(self.read_blocking(start, _SAMPLED_BLOCK_BYTES) for start in starts)
