"""The digests of large files: computed on request, once, and at low priority."""

import asyncio
import contextlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor

from blake3 import blake3

from whittlecdn.delivery.contract.state import PersistentCache
from whittlecdn.delivery.contract.versions import short_digest
from whittlecdn.delivery.origin.directory.open_file import OpenFile
from whittlecdn.delivery.origin.errors import FileChangedError

MAX_FILES_AT_ONCE = 16
"""A request for the digest of one more is ignored; its gateway asks again."""
DIGEST_WAIT_S = 0.25

_BLOCK_BYTES = 4 * 2**20
_NICENESS = 10


class Hasher:
    """One for each process. Files take turns on its one thread, a block at a time."""

    def __init__(self, remembered: PersistentCache) -> None:
        self._remembered = remembered
        self._thread = ThreadPoolExecutor(1, initializer=_lower_priority)
        self._in_progress: dict[str, asyncio.Task[None]] = {}

    def known_digest(self, file: OpenFile) -> str | None:
        return self._remembered.get(_key(file))

    async def digest(self, file: OpenFile) -> str | None:
        """None if it takes long. It is then finished for next time."""
        key = _key(file)
        if known := self._remembered.get(key):
            return known
        if key not in self._in_progress:
            if len(self._in_progress) == MAX_FILES_AT_ONCE:
                return None
            self._in_progress[key] = asyncio.create_task(self._remember_digest(file, key))
        await asyncio.wait([self._in_progress[key]], timeout=DIGEST_WAIT_S)
        return self._remembered.get(key)

    async def digest_of_range(self, file: OpenFile, span: range) -> str:
        digest, status = blake3(), file.status

        def add_block(start: int) -> None:
            digest.update(file.read_blocking(start, min(_BLOCK_BYTES, span.stop - start)))
            if file.current_status() != status:
                raise FileChangedError

        for start in span[::_BLOCK_BYTES]:
            await asyncio.get_running_loop().run_in_executor(self._thread, add_block, start)
        return digest.hexdigest()

    async def _remember_digest(self, file: OpenFile, key: str) -> None:
        try:
            with contextlib.suppress(FileChangedError, OSError):
                self._remembered.put(key, await self.digest_of_range(file, range(file.status.size)))
        finally:
            del self._in_progress[key]


def _key(file: OpenFile) -> str:
    """Without the device, whose number may change when the machine restarts."""
    return f"digest {short_digest(tuple(file.status._replace(device=0)), file.sample)}"


def _lower_priority() -> None:
    # On Linux this applies to the calling thread alone, and lowers its priority at the disk too.
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(_NICENESS)
