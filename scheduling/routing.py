"""Which file type a URL path belongs to: one rule for fitting, replaying and serving.

A pattern is an exact path (`/big.iso`) or a prefix ending in a star (`/images/*`). An exact path
wins, then the longest prefix. File types that list the same pattern share its paths by a hash,
so ten file types that all list `/*` each get about a tenth of the paths.

Settings that only select paths, such as `immutable`, have no owner to find, and so their patterns
may have stars anywhere.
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


def check_wildcard(pattern: str) -> str:
    """For `PathPatterns`. Every path starts with a slash, so a pattern must be able to."""
    if not pattern.startswith(("/", "*")) or len(pattern) > MAX_PATH_LENGTH:
        raise InputError(f"{quoted(pattern)} is not a path or pattern such as '/pool/*' or '*.deb'")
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


class PathPatterns:
    """Patterns in which a star matches any characters, slashes too, and nothing else is special."""

    def __init__(self, patterns: Iterable[str]) -> None:
        split = [unicodedata.normalize("NFC", pattern).split("*") for pattern in patterns]
        self._exact = {parts[0] for parts in split if len(parts) == 1}
        self._starred = [(parts[0], parts[1:-1], parts[-1]) for parts in split if len(parts) > 1]

    def matches(self, path: str) -> bool:
        """Whether any matches all of `path`, which is percent-decoded and has no query."""
        if not (self._exact or self._starred):
            return False
        path = unicodedata.normalize("NFC", path)
        return path in self._exact or any(_fits(path, *parts) for parts in self._starred)


def _fits(path: str, prefix: str, middle: Iterable[str], suffix: str) -> bool:
    start, end = len(prefix), len(path) - len(suffix)
    if start > end or not (path.startswith(prefix) and path.endswith(suffix)):
        return False
    # A part's first occurrence leaves the most room for the rest, so nothing is tried twice.
    for part in middle:
        if (found := path.find(part, start, end)) < 0:
            return False
        start = found + len(part)
    return True
