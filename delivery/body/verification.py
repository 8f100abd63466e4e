"""Checking a whole file against its digest, as its bytes go by."""

import asyncio
import contextlib
import zlib
from array import array
from collections.abc import AsyncGenerator, Callable

from whittlecdn.delivery.contract.digests import Digest
from whittlecdn.delivery.contract.errors import WrongBytesError
from whittlecdn.delivery.contract.reply import Bytes
from whittlecdn.delivery.http.sendfile import Chunk, FileRange
from whittlecdn.scheduling.eviction import BLOCK_BYTES


class BlockSums:
    """A cheap checksum of each block of a stream, to tell afterwards where two streams differed."""

    def __init__(self) -> None:
        self._sums, self._size = array("I"), 0

    def update(self, data: Bytes) -> None:
        rest = memoryview(data)
        while rest:
            filled = self._size % BLOCK_BYTES
            part, rest = rest[: BLOCK_BYTES - filled], rest[BLOCK_BYTES - filled :]
            self._sums.append(zlib.crc32(part, self._sums.pop() if filled else 0))
            self._size += len(part)

    def differences(self, other: "BlockSums") -> list[range]:
        pairs = enumerate(zip(self._sums, other._sums, strict=False))
        starts = (number * BLOCK_BYTES for number, (ours, theirs) in pairs if ours != theirs)
        return [range(start, min(start + BLOCK_BYTES, self._size)) for start in starts]

    def agrees(self, block: range, data: bytes) -> bool:
        return zlib.crc32(data) == self._sums[block.start // BLOCK_BYTES]


class DigestMismatchError(WrongBytesError):
    """All of a file has come, and it is not what its digest says."""

    def __init__(self, sums: BlockSums) -> None:
        super().__init__("the file does not match its digest")
        self.sums = sums


class Verifier:
    """Give it all of a file's bytes in order, and then call `finish`."""

    def __init__(self, digest: Digest) -> None:
        self._digest, self._hasher, self._sums = digest, digest.hasher(), BlockSums()

    def update(self, data: Bytes) -> None:
        self._hasher.update(data)
        self._sums.update(data)

    def finish(self) -> None:
        if self._hasher.hexdigest() != self._digest.hexadecimal:
            raise DigestMismatchError(self._sums)


async def verified(
    chunks: AsyncGenerator[Bytes, None], verifier: Verifier
) -> AsyncGenerator[Bytes, None]:
    """The same bytes to the end of the file, of which the last waits until they all match."""
    held = b""
    async with contextlib.aclosing(chunks):
        async for data in chunks:
            verifier.update(data)
            data = held + data
            if len(data) > 1:
                yield data[:-1]
            held = data[-1:]
    verifier.finish()
    yield held


async def feed(update: Callable[[Bytes], None], chunks: AsyncGenerator[Chunk, None]) -> None:
    """Pass a whole stream to a hash. What lies on disk is read and hashed in a thread."""
    async with contextlib.aclosing(chunks):
        async for chunk in chunks:
            if isinstance(chunk, FileRange):
                await asyncio.to_thread(lambda part: update(part.read()), chunk)
            else:
                update(chunk)
