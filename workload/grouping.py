"""Paths into file types of about equal bytes, in one pass and in bounded memory.

Every file type lists `/*`, so a hash shares out all paths, even those that no log has seen. The
heaviest paths, which a hash would leave lopsided, are then listed by name.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from whittlecdn.scheduling.routing import path_hash

_EVERY_PATH = "/*"
_PATHS_KEPT = 10_000
_LISTED_PER_TYPE = 10
_LIGHTEST_LISTED = 0.02
"""As a fraction of one file type's fair share of the bytes."""
_LONGEST_LISTED = 500
# A scenario gets passed around, so a path that may name a client stays in the hash.
_ADDRESS = re.compile(r"\d{1,3}(?:[-._]\d{1,3}){3}|:[0-9a-f]*:|@.+\.[a-z]+\b", re.IGNORECASE)


class Group(NamedTuple):
    """One file type's part of the traffic."""

    paths: tuple[str, ...]
    requests: int
    bytes: float


class Grouping:
    def __init__(self, types: int) -> None:
        self._group_requests, self._group_bytes = np.zeros((2, types))
        # Of the paths that have not yet been counted into a group.
        self._requests: Counter[str] = Counter()
        self._bytes: dict[str, float] = {}

    def add(self, paths: Sequence[str], sizes: Sequence[float]) -> None:
        self._requests.update(paths)
        sent = self._bytes
        for path, size in zip(paths, sizes, strict=True):
            sent[path] = sent.get(path, 0.0) + size
        if len(sent) > 2 * _PATHS_KEPT:
            # If a light path turns heavy later, these few bytes of it stay in the wrong group.
            self._count_by_hash(sorted(sent, key=sent.__getitem__)[:-_PATHS_KEPT])

    def finish(self) -> list[Group]:
        types, sent = len(self._group_bytes), self._bytes
        lightest = _LIGHTEST_LISTED * (sum(sent.values()) + self._group_bytes.sum()) / types
        heavy = [path for path in sent if sent[path] >= lightest and self._is_listable(path)]
        heavy.sort(key=lambda path: (-sent[path], path))
        del heavy[_LISTED_PER_TYPE * types if types > 1 else 0 :]
        self._count_by_hash(list(sent.keys() - set(heavy)))

        listed: list[list[str]] = [[] for _ in range(types)]
        for path in heavy:
            group = int(self._group_bytes.argmin())
            listed[group].append(path)
            self._count([path], [group])
        return [
            Group((*paths, _EVERY_PATH), int(requests), float(total))
            for paths, requests, total in zip(
                listed, self._group_requests, self._group_bytes, strict=True
            )
        ]

    def _is_listable(self, path: str) -> bool:
        # One request says nothing of tomorrow's traffic, and its path may be a secret.
        is_pattern = len(path) <= _LONGEST_LISTED and path.isprintable() and "*" not in path
        return self._requests[path] > 1 and is_pattern and not _ADDRESS.search(path)

    def _count_by_hash(self, paths: list[str]) -> None:
        """Where `Router` sends a path that only matches the pattern that all file types list."""
        types = len(self._group_bytes)
        self._count(paths, [path_hash(path) % types for path in paths])

    def _count(self, paths: list[str], groups: list[int]) -> None:
        at = np.array(groups, dtype=np.int64)
        np.add.at(self._group_requests, at, np.fromiter(map(self._requests.pop, paths), float))
        np.add.at(self._group_bytes, at, np.fromiter(map(self._bytes.pop, paths), float))
