"""Which file type a URL path belongs to: one rule for fitting, replaying and serving.

A pattern is an exact path (`/big.iso`) or a prefix ending in a star (`/images/*`). An exact path
wins, then the longest prefix. File types that list the same pattern share its paths by a hash,
so ten file types that all list `/*` each get about a tenth of the paths.
"""

import unicodedata
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping

from whittlecdn.scheduling.errors import InputError, quoted

MAX_PATH_LENGTH = 4096


def check_pattern(pattern: str) -> str:
    if not pattern.startswith("/") or len(pattern) > MAX_PATH_LENGTH:
        raise InputError(f"{quoted(pattern)} is not a path such as '/big.iso' or '/images/*'")
    if "*" in pattern[:-1]:
        raise InputError(f"{quoted(pattern)}: a star can only stand at the end")
    return pattern


def path_hash(path: str) -> int:
    """Stable across processes and releases, unlike `hash`."""
    return zlib.crc32(path.encode("utf-8", "backslashreplace"))


class Router:
    """Maps a URL path to its file type."""

    def __init__(self, patterns: Mapping[str, Iterable[str]]) -> None:
        """`patterns` gives each file type's `paths`, in the scenario's order."""
        owners: defaultdict[str, list[str]] = defaultdict(list)
        for file, paths in patterns.items():
            for pattern in paths:
                owners[unicodedata.normalize("NFC", pattern)].append(file)
        self._owners = dict(owners)
        lengths = {len(pattern) - 1 for pattern in owners if pattern.endswith("*")}
        self._prefix_lengths = sorted(lengths, reverse=True)

    def file_type(self, path: str) -> str | None:
        """The owner of `path`, which is percent-decoded and has no query; None if it has none."""
        path = unicodedata.normalize("NFC", path)
        prefixes = (path[:length] + "*" for length in self._prefix_lengths if length <= len(path))
        owners = self._owners.get(path) or next(filter(None, map(self._owners.get, prefixes)), None)
        return owners[path_hash(path) % len(owners)] if owners else None
