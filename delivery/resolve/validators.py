"""The ETag and Last-Modified that clients are given, which stay the same while the content does.

They are derived from what the oldest copy shows, so that they come out the same after a loss of
all state. They are also remembered, with everything that is known to identify that content. So
they outlast the loss of that copy, and do not change when a digest becomes known.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import orjson
from cachetools import FIFOCache

from whittlecdn.delivery.contract.state import PersistentCache
from whittlecdn.delivery.contract.versions import (
    BLAKE3,
    MAX_SAMPLE_BYTES,
    Copy,
    Evidence,
    Version,
    agree,
    short_digest,
)
from whittlecdn.delivery.http.semantics import Validators

_MOST_MARKS = 64
_MOST_RECENT = 1000


@dataclass(frozen=True, slots=True)
class Served:
    """The content that clients were last given at a path, as it is stored."""

    etag: str
    modified_s: int | None
    marks: list[str]
    facts: dict[str, object]
    serials: dict[str, str | None]
    """Of each server that has held it, or a copy that looked like it."""

    @property
    def size(self) -> int:
        """Zero if it is unknown."""
        return size if isinstance(size := self.facts.get("size"), int) else 0

    def is_of(self, version: Version) -> bool:
        if not agree(self.facts, version.facts) or set(self.marks).isdisjoint(_marks(version)):
            return False
        if version.evidence is Evidence.LENGTH or not self.facts.keys().isdisjoint(version.digests):
            return True
        # Another file can have the same length and date. Then every holder's serial has changed.
        known = [(s, copy) for s, copy in version.holders.items() if s in self.serials]
        return not known or any(self.serials[server] == copy.serial for server, copy in known)

    def recognise(self, copy: Copy) -> Copy:
        """With the digest that was once taken of this content, if that very copy held it."""
        digest = self.facts.get(BLAKE3)
        if BLAKE3 in copy.digests or not digest or f"stamp {copy.stamp}" not in self.marks:
            return copy
        return replace(copy, digests=copy.digests | {BLAKE3: str(digest)})

    def including(self, version: Version) -> "Served":
        marks = [*dict.fromkeys([*self.marks, *_marks(version)])][-_MOST_MARKS:]
        # A copy that only looks alike may be the sole holder next time, so its serial is kept too.
        serials = {server: copy.serial for server, copy in version.undecided.items()} | self.serials
        serials |= {server: copy.serial for server, copy in version.holders.items()}
        return replace(self, marks=marks, facts=self.facts | version.facts, serials=serials)


class ValidatorRegistry:
    """Remembers one content for each path, which it takes decoded."""

    def __init__(self, cache: PersistentCache, stores: Iterable[str]) -> None:
        """`stores` are the cluster's directories and upstreams, which tell it from others here."""
        self._cache = cache
        self._recent = FIFOCache[str, tuple[Version, Served]](_MOST_RECENT)
        """Spares the requests that find the same copies all but the first look-up."""
        self._cluster = short_digest(sorted(set(stores)))

    def validators(self, path: str, version: Version, now_s: int) -> Validators:
        """`now_s` is in seconds since 1970. No Last-Modified may lie after it."""
        if not version.copy.shows_changes(version.evidence):
            return Validators(None, None)
        seen, record = self._recent.get(path, (None, None))
        if record is None or (seen is not version and seen != version):
            known = self.served(path)
            record = known if known and known.is_of(version) else _new_record(version, known, now_s)
            self._store(path, version, record)
        modified_s = record.modified_s
        return Validators(record.etag, None if modified_s is None else min(modified_s, now_s))

    def extend(self, path: str, version: Version) -> None:
        """Add what has been learnt of a content, if it is still the one that is served."""
        if (known := self.served(path)) and known.is_of(version):
            self._store(path, version, known)

    def served(self, path: str) -> Served | None:
        if recent := self._recent.get(path):
            return recent[1]
        text = self._cache.get(self._key(path))
        try:
            return Served(**orjson.loads(text)) if text else None
        except (ValueError, TypeError):
            return None

    def _store(self, path: str, version: Version, record: Served) -> None:
        self._recent[path] = version, (record := record.including(version))
        self._cache.put(self._key(path), orjson.dumps(record).decode())

    def _key(self, path: str) -> str:
        return f"validators {short_digest(self._cluster, path)}"


def _new_record(version: Version, former: Served | None, now_s: int) -> Served:
    copy, etag = version.copy, _derived_etag(version)
    if former and not set(former.marks).isdisjoint(_marks(version)):
        # It looks like the former content and is not, so what it looks like cannot name it.
        etag = short_digest(etag, former.etag, copy.stamp)
    modified_s = None if copy.modified_s is None else min(copy.modified_s, now_s)
    return Served(etag, modified_s, [], {}, {})


def _derived_etag(version: Version) -> str:
    copy = version.copy
    if version.evidence is Evidence.LENGTH:
        return short_digest(copy.size)
    if copy.is_upstream:
        shown = min(copy.told_digests.items(), default=None) or copy.modified_s or copy.serial
        return short_digest(copy.size, shown)
    if (copy.size or 0) <= MAX_SAMPLE_BYTES and BLAKE3 in copy.digests:
        return copy.digests[BLAKE3]
    return short_digest(copy.size, copy.modified_ns, copy.sample)


def _marks(version: Version) -> list[str]:
    """A directory's stamp changes with its host's name and device, so its date counts as well."""
    marks = set()
    for copy in version.holders.values():
        marks |= copy.marks(version.evidence)
        if copy.modified_ns is not None:
            marks.add(("modified", copy.modified_ns))
    return sorted(f"{kind} {value}" for kind, value in marks)
