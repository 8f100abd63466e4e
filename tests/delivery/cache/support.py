"""Files, mirrors and a disk that can fail, for the tests of the cache."""

import base64
import contextlib
import errno
import functools
import hashlib
import os
import re
import sqlite3
from random import Random
from unittest import mock

import pytest

from tests.delivery import virtual_site
from tests.delivery.virtual_site import DATE, File, VirtualMirror
from whittlecdn.delivery.cache.directory import CacheDirectory
from whittlecdn.delivery.cache.inventory import kept_files
from whittlecdn.scheduling.routing import PathPatterns

MB, BLOCK, PAGE = 10**6, 2**18, 4096
FOR_A_DAY = {"Cache-Control": "max-age=86400"}

HIT, REVALIDATED, STALE = "hit", "fwd=stale; detail=hit", "hit; detail=stale"
STORED, COLLAPSED = "fwd=uri-miss; stored", "fwd=uri-miss; collapsed"
PARTIAL, PASSED = "fwd=partial; stored", "fwd=uri-miss"

site = functools.partial(virtual_site.site, order="shortest")

_NOISE = Random(0).randbytes(1_000_003)
"""Its length is prime, so no two blocks of a file are alike."""


class Generated:
    """A content whose bytes are made only when it is sliced."""

    def __init__(self, size, seed=0):
        self._size, self._shift = size, 7919 * seed

    def __len__(self):
        return self._size

    def __getitem__(self, part):
        span = range(self._size)[part]
        start = (span.start + self._shift) % len(_NOISE)
        return (_NOISE * ((start + len(span)) // len(_NOISE) + 1))[start : start + len(span)]


def file_of(size, seed=0, headers=None):
    """A greater seed gives other bytes and a later date."""
    return File(Generated(size, seed)[:], DATE + seed, headers=headers)


def slow(*values, id=None):
    """A case that only `make test-slow` runs."""
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def sha256(file):
    return hashlib.sha256(file.content).hexdigest()


def with_digest(file):
    encoded = base64.b64encode(bytes.fromhex(sha256(file))).decode()
    return file._replace(headers={**(file.headers or {}), "Repr-Digest": f"sha-256=:{encoded}:"})


def rotten(file, every=50_000, start=0):
    """With the same headers. By default any piece of it has a wrong byte."""
    content = bytearray(file.content)
    content[start::every] = bytes(byte ^ 1 for byte in content[start::every])
    return file._replace(content=bytes(content))


def mirrors_of(files, rates=(20e6, 12e6, 8e6)):
    """The first is the quickest to answer."""
    return [
        VirtualMirror("abcde"[n], dict(files), 0.01 * (n + 1), rate) for n, rate in enumerate(rates)
    ]


def put(mirrors, path, file):
    for mirror in mirrors:
        mirror.files[path] = file


def sent_by(mirrors):
    return sum(mirror.sent for mirror in mirrors)


def requests_to(mirrors):
    return sum(len(mirror.requests) for mirror in mirrors)


def ranged(*spans):
    return {"Range": "bytes=" + ",".join(f"{span[0]}-{span[-1]}" for span in spans)}


def status_of(got):
    name, _, status = got.headers["Cache-Status"].partition("; ")
    assert name == "whittlecdn"
    return status


def parts_of(got):
    """The offset and the bytes of each part of a 200 or 206, as far as they came."""
    if got.status == 200:
        return [(0, got.received)]
    if "Content-Range" in got.headers:
        return [(int(re.search(r"\d+", got.headers["Content-Range"])[0]), got.received)]
    headings = re.finditer(rb"Content-Range: bytes (\d+)-(\d+)/\d+\r\n\r\n", got.received)
    return [
        (int(it[1]), got.received[it.end() :][: int(it[2]) + 1 - int(it[1])]) for it in headings
    ]


def kept_paths(state_dir):
    return [file.path for file in kept_files(CacheDirectory(state_dir), None)]


def purge(state_dir, pattern):
    return [file.path for file in kept_files(CacheDirectory(state_dir), PathPatterns([pattern]))]


def block_files(state_dir):
    return sorted(state_dir.glob("files-1/??/*"))


def bytes_on_disk(state_dir):
    """Without the page that each file's checksums may take, which the size does not cover."""
    return sum(max(file.stat().st_blocks * 512 - PAGE, 0) for file in block_files(state_dir))


def overwrite(file, position, data):
    with file.open("r+b") as opened:
        opened.seek(position)
        opened.write(data)


class Disk:
    """It stands between the cache and its files. Set `accepts` to make writes fail."""

    def __init__(self):
        self.accepts = lambda size: size
        """How many bytes of a write succeed. With none, it fails."""
        self.error = errno.ENOSPC
        self.open_files = set()

    def fill_up_after(self, room):
        def accepts(size):
            nonlocal room
            room -= (taken := min(size, room))
            return taken

        self.accepts = accepts

    def mend(self):
        self.accepts = lambda size: size

    def commit(self):
        if not self.accepts(4096):
            is_full = self.error == errno.ENOSPC
            error = sqlite3.OperationalError("disk is full" if is_full else "disk I/O error")
            error.sqlite_errorname = "SQLITE_FULL" if is_full else "SQLITE_IOERR_WRITE"
            raise error

    @contextlib.contextmanager
    def mounted(self):
        real_pwrite, real_open, real_close = os.pwrite, os.open, os.close

        def pwrite(fd, data, position):
            if not (size := self.accepts(len(data))):
                raise OSError(self.error, os.strerror(self.error))
            return real_pwrite(fd, data[:size], position)

        def open_file(path, *arguments, **options):
            fd = real_open(path, *arguments, **options)
            if "files-1" in str(path):
                self.open_files.add(fd)
            return fd

        def close(fd):
            self.open_files.discard(fd)
            real_close(fd)

        factory = type("Connection", (_Connection,), {"disk": self})
        connect = functools.partial(sqlite3.connect, factory=factory)
        with (
            mock.patch.multiple(os, pwrite=pwrite, open=open_file, close=close),
            mock.patch.object(sqlite3, "connect", connect),
        ):
            yield self


class _Connection(sqlite3.Connection):
    """With a write-ahead log, a small change reaches the disk only when it is committed."""

    disk: Disk

    def execute(self, statement, *values):
        if statement.startswith(("INSERT", "UPDATE", "DELETE", "REPLACE")):
            if not self.in_transaction:
                self.disk.commit()
            self.is_changed = True
        return super().execute(statement, *values)

    def __enter__(self):
        self.is_changed = False
        return super().__enter__()

    def __exit__(self, kind, *rest):
        if kind is None and self.is_changed:
            try:
                self.disk.commit()
            except sqlite3.Error:
                self.rollback()
                raise
        return super().__exit__(kind, *rest)
