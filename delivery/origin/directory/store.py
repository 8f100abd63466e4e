"""The store of a server that has a directory."""

import asyncio
import functools
import os
import socket
from dataclasses import dataclass
from pathlib import Path

from cachetools import LRUCache

from whittlecdn.delivery.contract.versions import BLAKE3, MAX_SAMPLE_BYTES, Copy, short_digest
from whittlecdn.delivery.contract.wire import MAX_SLICE_BYTES, FolderEntry, decode_path
from whittlecdn.delivery.origin.directory.hasher import Hasher
from whittlecdn.delivery.origin.directory.kept_files import KeptFiles
from whittlecdn.delivery.origin.directory.open_file import FileStatus, OpenFile, read_cached
from whittlecdn.delivery.origin.directory.tree import Tree
from whittlecdn.delivery.origin.errors import AbsentError, FileChangedError, StoreError
from whittlecdn.delivery.origin.store import Opened, Store, Wanted
from whittlecdn.scheduling.web import Web

_MOST_SAMPLES = 100_000
_MACHINE = socket.gethostname()


@dataclass(slots=True)
class _OpenedFile:
    copy: Copy
    path: str
    file: OpenFile
    kept: KeptFiles
    waited_s: float = 0.0

    async def read(self, unread: range | None) -> bytes | bytearray:
        assert unread is not None
        if len(unread) < self.file.status.size:
            self.kept.keep(self.path, self.copy.stamp, self.file)
        return await self.file.read(unread.start, min(len(unread), MAX_SLICE_BYTES))

    async def close(self) -> None:
        """The file closes itself once nothing refers to it."""


class Directory(Store):
    """A download that has begun is served from the file that it began with."""

    def __init__(self, directory: Path, web: Web, hasher: Hasher, kept: KeptFiles) -> None:
        self._tree = Tree(directory, web)
        status = directory.stat()
        self.identity = short_digest(_MACHINE, status.st_dev, status.st_ino)
        self._hasher = hasher
        self._samples = LRUCache[FileStatus, str](_MOST_SAMPLES)
        self._kept = kept
        self._listing = asyncio.Lock()

    async def open(self, wanted: Wanted) -> Opened:
        file = self._kept.get(wanted.path, wanted.former_stamp)
        file = file or await self._open_current(wanted.path)
        # A download that has begun has no use for the digest, which may take a query to look up.
        copy = self._copy(file, with_digest=wanted.former_stamp is None)
        return _OpenedFile(copy, wanted.path, file, self._kept)

    def read_now(self, path: str, stamp: str, span: range) -> bytearray | None:
        try:
            descriptor = self._tree.open_file(decode_path(path))
            try:
                data = read_cached(descriptor, span.start, len(span))
                # After the read, so that it also shows a write that began meanwhile.
                status = FileStatus.of(descriptor)
            finally:
                os.close(descriptor)
        except (AbsentError, StoreError, OSError):
            return None
        sample = self._samples.get(status)
        return data if sample and _stamp_of(status, sample) == stamp else None

    async def digest(self, path: str, stamp: str, span: range | None) -> str | None:
        file = await self._open_current(path)
        if _stamp_of(file.status, file.sample) != stamp:
            raise FileChangedError
        if span:
            return await self._hasher.digest_of_range(file, span)
        return await self._hasher.digest(file)

    async def entries(self, folder: str) -> list[FolderEntry]:
        async with self._listing:
            return await asyncio.to_thread(self._tree.entries, decode_path(folder))

    async def _open_current(self, path: str) -> OpenFile:
        file = OpenFile(self._tree.open_file(decode_path(path)))
        file.sample = self._samples.get(file.status) or await file.take_sample()
        self._samples[file.status] = file.sample
        return file

    def _copy(self, file: OpenFile, *, with_digest: bool) -> Copy:
        status, stamp = file.status, _stamp_of(file.status, file.sample)
        if status.size <= MAX_SAMPLE_BYTES:
            digest = file.sample
        else:
            digest = self._hasher.known_digest(file) if with_digest else None
        digests = {BLAKE3: digest} if digest else {}
        return Copy(status.size, status.modified_ns, stamp, digests, file.sample, str(status.inode))


@functools.lru_cache(maxsize=4096)
def _stamp_of(status: FileStatus, sample: str | None) -> str:
    """Without the change time, so that a new link or mode leaves it alone."""
    return short_digest(_MACHINE, tuple(status._replace(changed_ns=0)), sample)
