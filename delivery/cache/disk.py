"""A process's connection to the cache's directory, and what it does when that fails."""

import contextlib
import math
import sqlite3
from collections.abc import Iterator

from whittlecdn.agents.agent import Log
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.cache.blocks import NotKeptError
from whittlecdn.delivery.cache.directory import CacheDirectory
from whittlecdn.delivery.cache.index import CacheIndex
from whittlecdn.delivery.contract.state import is_damage

PAUSE_S = 10.0
"""For how long nothing new is stored after the disk has failed."""

_WARN_EVERY_S = 600.0


class CacheDisk:
    """A failure is logged, pauses all storing, and is raised as `NotKeptError`."""

    def __init__(self, directory: CacheDirectory, log: Log) -> None:
        self._directory, self._log = directory, log
        self.index: CacheIndex | None = None
        self.capacity = 0
        """Zero while it is not connected."""
        self._paused_until = -math.inf
        self._warn_at: dict[str, float] = {}

    @property
    def is_paused(self) -> bool:
        return clock() < self._paused_until

    def connect(self, size: int | None) -> None:
        """None is the default size."""
        try:
            self.index = index = self._directory.open_index()
            self.capacity = size or self._directory.default_capacity(index)
        except (OSError, sqlite3.Error) as error:
            self.on_failure(error)

    def disconnect(self) -> None:
        if self.index:
            self.index.close()
        self.index, self.capacity = None, 0

    def disconnect_if_deleted(self) -> None:
        """It ends the pause too, which each request that fails in the old folder would renew."""
        if self.index and not self.index.is_current:
            self.disconnect()
            self._paused_until = -math.inf

    @contextlib.contextmanager
    def guarded(self) -> Iterator[CacheIndex]:
        if self.index is None:
            raise NotKeptError
        try:
            yield self.index
        except (OSError, sqlite3.Error) as error:
            self.on_failure(error)
            raise NotKeptError from None

    def on_failure(self, error: Exception) -> None:
        self._paused_until = clock() + PAUSE_S
        if is_damage(error):
            self.disconnect()
            with contextlib.suppress(OSError):
                self._directory.delete_index()
        why = getattr(error, "strerror", None) or str(error)
        self.warn("cannot cache; files are passed through", why=why)

    def warn(self, event: str, **details: str) -> None:
        if clock() >= self._warn_at.get(event, -math.inf):
            self._warn_at[event] = clock() + _WARN_EVERY_S
            self._log.warning(event, directory=str(self._directory.path), **details)
