"""A server's directory: opening only what is inside it, and noticing when a file changes."""

import asyncio
import contextlib
import errno
import os
import socket
import stat
import time
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from blake3 import blake3
from cachetools import LRUCache

from whittlecdn.delivery.versions import Copy
from whittlecdn.delivery.wire import file_name, is_hidden
from whittlecdn.scheduling.errors import InputError

MAX_DIGESTS = 200_000
DIGEST_WAIT_S = 0.25
"""A file that takes longer to read is served before its digest is known."""

_LARGEST_AWAITED_BYTES = 2**28
_BLOCK_BYTES = 4 * 2**20
_SMALL_FILE_BYTES = 2**18
_BLOCKS_AT_ONCE = 2
# File times tick coarsely, so two writes closer than this can leave the same stamp.
_SETTLE_S = 0.02
_ABSENT = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES, errno.ENAMETOOLONG, errno.ENXIO}
_MACHINE = socket.gethostname()


class FileChangedError(Exception):
    """The file is no longer what it was when opened."""


def check_directory(directory: Path) -> None:
    if os.open not in os.supports_dir_fd:
        raise InputError("serving files needs Linux, macOS or another POSIX system")
    try:
        os.scandir(directory).close()
    except OSError as error:
        raise InputError(f"{directory}: cannot serve it: {error.strerror}") from None


class OpenFile:
    """A file whose every read is checked to be of the state that it had when opened."""

    def __init__(self, descriptor: int) -> None:
        self._file = os.fdopen(descriptor, "rb", buffering=0)
        self.status = os.fstat(descriptor)
        self._state = _state(self.status)
        stamp = blake3(f"{_MACHINE} {self._state}".encode()).hexdigest()[:24]
        self.copy = Copy(self.status.st_size, self.status.st_mtime_ns, stamp, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def duplicate(self) -> "OpenFile":
        return OpenFile(os.dup(self._file.fileno()))

    async def read(self, start: int, size: int) -> bytes | bytearray:
        """From the page cache at once, or else in a thread, so that no disk delays an agent."""
        if hasattr(os, "RWF_NOWAIT"):
            data = bytearray(size)
            with contextlib.suppress(OSError):
                if os.preadv(self._file.fileno(), [data], start, os.RWF_NOWAIT) == size:
                    self._check_unchanged()
                    return data
        return await asyncio.to_thread(self.read_blocking, start, size)

    def read_blocking(self, start: int, size: int) -> bytes:
        data = os.pread(self._file.fileno(), size, start)
        self._check_unchanged()
        if len(data) < size:
            raise FileChangedError
        return data

    def _check_unchanged(self) -> None:
        if _state(os.fstat(self._file.fileno())) != self._state:
            raise FileChangedError


class Directory:
    """Opens the files under one directory, and computes and caches their digests."""

    def __init__(self, directory: Path) -> None:
        check_directory(directory)
        self._directory = directory.absolute()
        self._digests = LRUCache[str, str](MAX_DIGESTS)
        self._digesting: dict[str, asyncio.Task[None]] = {}
        self._read_slots = asyncio.Semaphore(_BLOCKS_AT_ONCE)

    def open(self, path: str) -> OpenFile | None:
        """The regular file at a path from `decode_path`, however its accents are composed."""
        name = file_name(path)
        for spelling in dict.fromkeys(
            [name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)]
        ):
            try:
                descriptor = self._open(spelling.split("/")[1:])
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise
            else:
                if stat.S_ISREG(os.fstat(descriptor).st_mode):
                    return OpenFile(descriptor)
                os.close(descriptor)
        return None

    async def digest(self, file: OpenFile) -> str | None:
        """The whole file's digest. None if that takes long; it is then finished for next time."""
        stamp = file.copy.stamp
        if stamp in self._digests:
            return self._digests[stamp]
        if stamp not in self._digesting:
            self._digesting[stamp] = asyncio.create_task(
                self._compute_digest(file.duplicate(), stamp)
            )
        if file.copy.size <= _LARGEST_AWAITED_BYTES:
            await asyncio.wait([self._digesting[stamp]], timeout=DIGEST_WAIT_S)
        return self._digests.get(stamp)

    async def digest_of_range(self, file: OpenFile, start: int, end: int) -> str:
        if end - start <= _SMALL_FILE_BYTES:
            return blake3(await file.read(start, end - start)).hexdigest()
        digest = blake3()

        def add_block(at: int) -> None:
            digest.update(file.read_blocking(at, min(_BLOCK_BYTES, end - at)))

        for at in range(start, end, _BLOCK_BYTES):
            async with self._read_slots:
                await asyncio.to_thread(add_block, at)
        return digest.hexdigest()

    async def _compute_digest(self, file: OpenFile, stamp: str) -> None:
        try:
            with file, contextlib.suppress(FileChangedError, OSError):
                if 0 <= (age_s := time.time() - file.status.st_ctime) < _SETTLE_S:
                    await asyncio.sleep(_SETTLE_S - age_s)
                digest = await self.digest_of_range(file, 0, file.copy.size)
                if file.copy.stamp == stamp:
                    self._digests[stamp] = digest
        finally:
            del self._digesting[stamp]

    def _open(self, names: Sequence[str]) -> int:
        try:
            return self._open_without_links(names)
        except OSError as error:
            if error.errno not in {errno.ELOOP, errno.ENOTDIR}:
                raise
        root = Path(os.path.realpath(self._directory))
        target = Path(os.path.realpath(root.joinpath(*names)))
        names = target.relative_to(root).parts if target.is_relative_to(root) else ()
        if not names or any(map(is_hidden, names)):
            raise FileNotFoundError(errno.ENOENT, "the link leads to nothing that is served")
        return self._open_without_links(names)

    def _open_without_links(self, names: Sequence[str]) -> int:
        """Open one path component at a time, so that a link swapped in later cannot lead out."""
        descriptor = os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY)
        for name in names:
            parent = descriptor
            try:
                # Without O_NONBLOCK, opening a named pipe would wait for its writer.
                flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                descriptor = os.open(name, flags, dir_fd=parent)
            finally:
                os.close(parent)
        return descriptor


def _state(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
