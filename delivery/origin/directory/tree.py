"""Opening and listing only what a directory serves."""

import contextlib
import errno
import os
import stat
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from whittlecdn.delivery.contract.wire import Absence, FolderEntry, file_name, is_hidden
from whittlecdn.delivery.origin.errors import AbsentError, StoreError
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.web import Web

MAX_LISTED = 100_000

_ABSENT = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES, errno.ENAMETOOLONG, errno.ENXIO}


def check_directory(directory: Path) -> None:
    if os.open not in os.supports_dir_fd:
        raise InputError("serving files needs Linux, macOS or another POSIX system")
    try:
        os.scandir(directory).close()
    except OSError as error:
        raise InputError(f"{directory}: cannot serve it: {error.strerror}") from None


class Tree:
    """The files under one directory. Paths are those of `wire.decode_path`."""

    def __init__(self, directory: Path, web: Web) -> None:
        check_directory(directory)
        self._root = str(directory.absolute())
        self._web = web

    def open_file(self, path: str) -> int:
        """The descriptor of the regular file there, or of the folder's index page."""
        try:
            descriptor = self._open(file_name(path))
        except AbsentError:
            if not path.endswith("/"):
                raise
            descriptor = self._open(path)
        mode = os.fstat(descriptor).st_mode
        if stat.S_ISREG(mode):
            return descriptor
        os.close(descriptor)
        raise AbsentError(Absence.FOLDER if stat.S_ISDIR(mode) else Absence.MISSING)

    def entries(self, folder: str) -> list[FolderEntry]:
        """Its files and folders that a request would be given. It blocks."""
        if not self._web.listings:
            raise AbsentError(Absence.FORBIDDEN)
        descriptor = self._open(folder)
        try:
            return list(self._scan(folder, descriptor))
        finally:
            os.close(descriptor)

    def _scan(self, folder: str, descriptor: int) -> Iterator[FolderEntry]:
        with os.scandir(descriptor) as scanned:
            for count, entry in enumerate(scanned):
                if count == MAX_LISTED:
                    raise StoreError(f"a folder of over {MAX_LISTED:,} entries is not listed")
                # A sync may remove it meanwhile, and a link may lead to nothing that is served.
                with contextlib.suppress(AbsentError, OSError):
                    self._refuse_hidden([entry.name])
                    if entry.is_symlink():
                        os.close(self._open(folder + entry.name))
                    status = entry.stat()
                    if stat.S_ISDIR(status.st_mode):
                        yield FolderEntry(f"{entry.name}/", 0, int(status.st_mtime))
                    elif stat.S_ISREG(status.st_mode):
                        yield FolderEntry(entry.name, status.st_size, int(status.st_mtime))

    def _open(self, path: str) -> int:
        """However its accents are composed. A path that ends in a slash must be a folder."""
        composed = (unicodedata.normalize(form, path) for form in ("NFC", "NFD"))
        for spelling in [path] if path.isascii() else dict.fromkeys([path, *composed]):
            names = [name for name in spelling.split("/") if name]
            self._refuse_hidden(names)
            try:
                return self._open_through_links(names, os.O_DIRECTORY if path.endswith("/") else 0)
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise
        # Without this, an unmounted or deleted directory would have every file taken for deleted.
        if not Path(self._root).is_dir():
            raise StoreError("its directory is gone")
        raise AbsentError

    def _open_through_links(self, names: Sequence[str], flags: int) -> int:
        # Without O_NONBLOCK, opening a named pipe would wait for its writer.
        flags |= os.O_RDONLY | os.O_NONBLOCK
        try:
            return self._open_without_links(names, flags)
        except OSError as error:
            if error.errno not in {errno.ELOOP, errno.ENOTDIR}:
                raise
        root = Path(os.path.realpath(self._root))
        target = Path(os.path.realpath(root.joinpath(*names)))
        if target.is_relative_to(root):
            self._refuse_hidden(names := target.relative_to(root).parts)
            return self._open_without_links(names, flags)
        if not self._web.outside_links:
            raise AbsentError
        return os.open(target, flags)

    def _open_without_links(self, names: Sequence[str], flags: int) -> int:
        """Open one path component at a time, so that a link swapped in later cannot lead out."""
        descriptor = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        for number, name in enumerate(names, start=1):
            parent, how = descriptor, flags if number == len(names) else os.O_DIRECTORY
            try:
                descriptor = os.open(name, how | os.O_NOFOLLOW, dir_fd=parent)
            finally:
                os.close(parent)
        return descriptor

    def _refuse_hidden(self, names: Sequence[str]) -> None:
        if not self._web.dot_files and any(map(is_hidden, names)):
            raise AbsentError
