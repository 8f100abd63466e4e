"""Paths into file types of about equal bytes, in one pass and in bounded memory.

Every file type lists `/*`, so a hash shares out all paths, even those that no log has seen. The
heaviest paths, which a hash would leave lopsided, are then listed by name.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.routing import path_hash

_EVERY_PATH = "/*"
_REQUESTS, _BYTES = range(2)
_PATHS_HELD = 20_000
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
    """Counts requests and bytes by path, and then divides the paths among the file types."""

    _held: Floats

    def __init__(self, types: int) -> None:
        self._groups = np.zeros((2, types))
        """A row of requests over a row of bytes."""
        self._hold([], np.zeros((2, 0)))

    def add(self, paths: Sequence[str], sizes: Floats) -> None:
        columns = np.fromiter(map(self._column_of.__getitem__, paths), np.int64)
        held = len(self._column_of)
        if held > self._held.shape[1]:
            self._held = np.pad(self._held, [(0, 0), (0, held)])
        np.add.at(self._held[_REQUESTS], columns, 1.0)
        np.add.at(self._held[_BYTES], columns, sizes)
        if held > _PATHS_HELD:
            # If a light path turns heavy later, these few bytes of it stay in the wrong group.
            self._hash_all_but(np.argsort(self._held[_BYTES])[-_PATHS_HELD // 4 :])

    def finish(self) -> list[Group]:
        types, sent, paths = self._groups.shape[1], self._held[_BYTES], list(self._column_of)
        lightest = _LIGHTEST_LISTED * (sent.sum() + self._groups[_BYTES].sum()) / types
        # One request says nothing of tomorrow's traffic, and its path may be a secret.
        worthwhile = np.flatnonzero((sent >= lightest) & (self._held[_REQUESTS] > 1))
        heavy = [column for column in worthwhile.tolist() if _is_listable(paths[column])]
        heavy.sort(key=lambda column: (-sent[column], paths[column]))
        self._hash_all_but(np.array(heavy[: _LISTED_PER_TYPE * types if types > 1 else 0], int))

        listed: list[list[str]] = [[] for _ in range(types)]
        for path, column in self._column_of.items():
            emptiest = self._groups[_BYTES].argmin()
            listed[emptiest].append(path)
            self._groups[:, emptiest] += self._held[:, column]
        return [
            Group((*named, _EVERY_PATH), int(requests), total)
            for named, (requests, total) in zip(listed, self._groups.T.tolist(), strict=True)
        ]

    def _hold(self, paths: list[str], tallies: Floats) -> None:
        """The paths not yet counted into a group. A new one takes the next column of `_held`."""
        self._column_of = defaultdict(count(len(paths)).__next__, zip(paths, count()))
        self._held = tallies

    def _hash_all_but(self, columns: Ints) -> None:
        """Count the other paths into the groups that `Router` gives them if none lists them."""
        paths, types = list(self._column_of), self._groups.shape[1]
        kept = self._held[:, columns]
        self._held[:, columns] = 0
        groups = np.fromiter(map(path_hash, paths), np.int64) % types
        for row in (_REQUESTS, _BYTES):
            self._groups[row] += np.bincount(groups, self._held[row, : len(paths)], types)
        self._hold([paths[column] for column in columns.tolist()], kept)


def _is_listable(path: str) -> bool:
    is_pattern = len(path) <= _LONGEST_LISTED and path.isprintable() and "*" not in path
    return is_pattern and not _ADDRESS.search(path)
