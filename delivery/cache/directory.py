"""The cache's directory: an index, and a file for each entry in one of 256 folders.

A file is made only within the transaction that lists it, and no name is used twice. So a listed
entry that has no file has been deleted, and a file that is not listed is left from a failure.
"""

import contextlib
import os
import secrets
import shutil
import sqlite3
from collections.abc import Iterable
from pathlib import Path

from whittlecdn.delivery.cache.index import CacheIndex
from whittlecdn.delivery.contract.state import default_state_dir, is_damage
from whittlecdn.scheduling.eviction import Segment

FORMAT = 1
"""Each format has a directory of its own, so releases that differ in it leave each other alone."""
FOLDERS = [f"{number:02x}" for number in range(256)]
DEFAULT_BYTES, DEFAULT_SHARE_OF_FREE = 10**10, 0.1


class CacheDirectory:
    """It raises `OSError` and `sqlite3.Error`."""

    def __init__(self, state_dir: Path | None) -> None:
        self.path = (state_dir or default_state_dir()) / f"files-{FORMAT}"
        self.index_file = self.path / "index.sqlite"

    def open_index(self) -> CacheIndex:
        """One that is damaged is replaced by an empty one."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path.mkdir(mode=0o700, exist_ok=True)
        try:
            return CacheIndex(self.index_file)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
        self.delete_index()
        return CacheIndex(self.index_file)

    def delete_index(self) -> None:
        for ending in "-wal", "-shm", "":
            Path(f"{self.index_file}{ending}").unlink(missing_ok=True)

    def default_capacity(self, index: CacheIndex) -> int:
        """What it already holds counts as free, or the cache would shrink with every restart."""
        free = shutil.disk_usage(self.path).free + sum(map(index.size, Segment))
        return min(DEFAULT_BYTES, int(free * DEFAULT_SHARE_OF_FREE))

    def new_file(self) -> str:
        """The name of an empty one."""
        file = self.file_of(secrets.token_hex(16))
        file.parent.mkdir(mode=0o700, exist_ok=True)
        file.touch(mode=0o600, exist_ok=False)
        return file.name

    def file_of(self, name: str) -> Path:
        return self.path / name[:2] / name

    def delete(self, names: Iterable[str]) -> None:
        """A process that is sending one of the files goes on, and then sees that it is gone."""
        for name in names:
            with contextlib.suppress(OSError):
                self.file_of(name).unlink()

    def sync(self, names: Iterable[str], folder: str | None) -> None:
        """Wait for those files and the index to reach the disk, and clear a folder of leftovers.

        It is for a thread, and so has a connection of its own.
        """
        for name in names:
            with contextlib.suppress(OSError), self.file_of(name).open("rb") as file:
                os.fsync(file.fileno())
        with contextlib.closing(CacheIndex(self.index_file)) as index:
            index.checkpoint()
            if folder and (self.path / folder).is_dir():
                found = {file.name for file in (self.path / folder).iterdir()}
                with index.transaction():  # It waits for one that is listing a new file.
                    listed = index.names_from(folder)
                self.delete(found - listed)

    def remove(self, index: CacheIndex, names: list[str]) -> None:
        """The files go first, which needs no room on a full disk."""
        if names:
            self.delete(names)
            with index.transaction():
                for name in names:
                    index.remove(name)
