"""What a process remembers across restarts: digests, and the validators that clients were given.

It is a cache. If it is lost or cannot be written, serving goes on without it.
"""

import contextlib
import os
import sqlite3
from pathlib import Path

from cachetools import LRUCache

from whittlecdn.agents.agent import Log

MAX_STORED = 1_000_000
"""The oldest entries beyond this are forgotten."""

_FILE_NAME = "cache-1.sqlite"
_MOST_IN_MEMORY = 50_000
_LOCK_WAIT_MS, _LOCK_WAIT_AT_START_MS = 50, 2000
_DAMAGED = {"SQLITE_CORRUPT", "SQLITE_CORRUPT_INDEX", "SQLITE_NOTADB"}


def default_state_dir() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(cache, "whittlecdn")


def is_damage(error: Exception) -> bool:
    """Whether it shows that a database is beyond use."""
    return getattr(error, "sqlite_errorname", None) in _DAMAGED


class PersistentCache:
    """Strings by key, in memory and in a database that all the machine's processes share."""

    def __init__(self, state_dir: Path | None, log: Log) -> None:
        self._file = file = (state_dir or default_state_dir()) / _FILE_NAME
        self._log = log
        self._recent = LRUCache[str, str](_MOST_IN_MEMORY)
        self._has_warned = False
        self._database: sqlite3.Connection | None = None
        try:
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            file.touch(mode=0o600)
            self._database = _connect(file)
        except (OSError, sqlite3.Error) as error:
            self._report(error)

    def get(self, key: str) -> str | None:
        if key not in self._recent and (
            cursor := self._execute("SELECT value FROM entries WHERE key = ?", key)
        ):
            for (value,) in cursor:
                self._recent[key] = value
        return self._recent.get(key)

    def put(self, key: str, value: str) -> None:
        if self._recent.get(key) == value:
            return
        self._recent[key] = value
        cursor = self._execute("REPLACE INTO entries VALUES (?, ?)", key, value)
        if cursor and (excess := (cursor.lastrowid or 0) - MAX_STORED) > 0:
            self._execute("DELETE FROM entries WHERE rowid <= ?", excess)

    def _execute(self, statement: str, *values: object) -> sqlite3.Cursor | None:
        try:
            return self._database.execute(statement, values) if self._database else None
        except sqlite3.Error as error:
            self._report(error)
            return None

    def _report(self, error: Exception) -> None:
        if is_damage(error):
            # The next start makes a new one.
            self._database = None
            with contextlib.suppress(OSError):
                self._file.unlink()
        if not self._has_warned:
            self._has_warned = True
            self._log.warning(
                "cannot remember across restarts; see --state-dir",
                file=str(self._file),
                why=getattr(error, "strerror", None) or str(error),
            )


def _connect(file: Path) -> sqlite3.Connection:
    database = sqlite3.connect(file, isolation_level=None)
    database.execute(f"PRAGMA busy_timeout = {_LOCK_WAIT_AT_START_MS}")
    # Waiting for the disk would stall every download, and a crash loses nothing that matters.
    database.execute("PRAGMA synchronous = OFF")
    # When two new processes ask for this at once, SQLite fails one and lets the other do it.
    with contextlib.suppress(sqlite3.OperationalError):
        database.execute("PRAGMA journal_mode = WAL")
    database.execute("CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value TEXT)")
    database.execute(f"PRAGMA busy_timeout = {_LOCK_WAIT_MS}")
    return database
