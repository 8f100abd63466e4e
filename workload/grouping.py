"""Paths into file types of about equal bytes, in one pass and in bounded memory.

Every file type lists `/*`, so a hash shares out all paths, even those that no log has seen. The
heaviest paths, which a hash would leave lopsided, are then listed by name.
"""

import heapq
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from whittlecdn.scheduling.routing import Router

_EVERY_PATH = "/*"
_PATHS_KEPT = 10_000
_LISTED_PER_TYPE = 10
_LIGHTEST_LISTED = 0.02
"""As a fraction of one file type's fair share of the bytes."""
_LONGEST_LISTED = 500
# A scenario gets passed around, so a path that may name a client stays in the hash.
_ADDRESS = re.compile(r"\d{1,3}(?:[-._]\d{1,3}){3}|:[0-9a-f]*:|@.+\.[a-z]+\b", re.IGNORECASE)


@dataclass
class Group:
    """One file type's part of the traffic."""

    paths: list[str] = field(default_factory=list)
    requests: int = 0
    bytes: float = 0.0


class Grouping:
    def __init__(self, names: Sequence[str]) -> None:
        self._groups = {name: Group() for name in names}
        self._router = Router(dict.fromkeys(names, (_EVERY_PATH,)))
        # Of the paths that have not yet been counted into a group.
        self._requests: dict[str, int] = {}
        self._bytes: dict[str, float] = {}

    def add(self, paths: Sequence[str], sizes: Sequence[float]) -> None:
        requests, sent = self._requests, self._bytes
        for path, size in zip(paths, sizes, strict=True):
            requests[path] = requests.get(path, 0) + 1
            sent[path] = sent.get(path, 0) + size
        if len(sent) > 2 * _PATHS_KEPT:
            # If a light path turns heavy later, these few bytes of it stay in the wrong group.
            for path in sorted(sent, key=sent.__getitem__)[:-_PATHS_KEPT]:
                self._count_by_hash(path)

    def finish(self) -> dict[str, Group]:
        groups = list(self._groups.values())
        total = sum(self._bytes.values()) + sum(group.bytes for group in groups)
        lightest = _LIGHTEST_LISTED * total / len(groups)
        heavy = []
        for path in sorted(self._bytes, key=lambda path: (-self._bytes[path], path)):
            has_room = len(groups) > 1 and len(heavy) < _LISTED_PER_TYPE * len(groups)
            if has_room and self._bytes[path] >= lightest and self._is_listable(path):
                heavy.append(path)
            else:
                self._count_by_hash(path)

        by_bytes = sorted((group.bytes, at) for at, group in enumerate(groups))
        for path in heavy:
            _, at = by_bytes[0]
            groups[at].paths.append(path)
            self._count(path, groups[at])
            heapq.heapreplace(by_bytes, (groups[at].bytes, at))
        for group in groups:
            group.paths.append(_EVERY_PATH)
        return self._groups

    def _is_listable(self, path: str) -> bool:
        # One request says nothing of tomorrow's traffic, and its path may be a secret.
        is_pattern = len(path) <= _LONGEST_LISTED and path.isprintable() and "*" not in path
        return self._requests[path] > 1 and is_pattern and not _ADDRESS.search(path)

    def _count_by_hash(self, path: str) -> None:
        name = self._router.file_type(path)
        assert name is not None
        self._count(path, self._groups[name])

    def _count(self, path: str, group: Group) -> None:
        group.requests += self._requests.pop(path)
        group.bytes += self._bytes.pop(path)
