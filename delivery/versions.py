"""Which replicas hold the same bytes, and so may be pooled into one response. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True, slots=True)
class Copy:
    """A file as one server has it."""

    size: int
    modified_ns: int
    stamp: str
    """The server's ETag for it. Any write, rename or touch of the file changes it."""
    digest: str | None
    """Of the content. None while a large file is still being read for it."""

    def same_bytes(self, other: "Copy") -> bool:
        by_content = self.digest is not None and self.digest == other.digest
        return by_content or self.stamp == other.stamp


@dataclass(frozen=True, slots=True)
class Version:
    """One content of a path, and the servers known to hold it."""

    copy: Copy
    sources: Mapping[str, str]
    """The stamp of each server's copy."""

    @classmethod
    def newest(cls, copies: Mapping[str, Copy]) -> Self:
        """The most recently modified content, so that every request picks the same one."""
        newest = max(copies.values(), key=lambda copy: (copy.modified_ns, copy.stamp))
        return cls(newest, {}).with_sources_from(copies)

    def with_sources_from(self, copies: Mapping[str, Copy]) -> Self:
        """The same content, held by whichever of these copies are known to equal it."""
        copy = self.copy
        if copy.digest is None:
            digests = (other.digest for other in copies.values() if other.stamp == copy.stamp)
            copy = replace(copy, digest=next(filter(None, digests), None))
        stamps = {server: other.stamp for server, other in copies.items() if copy.same_bytes(other)}
        return type(self)(copy, stamps)

    @property
    def tags(self) -> list[str]:
        """The entity tags that stand for this content, the most lasting first."""
        return list(filter(None, [self.copy.digest, self.copy.stamp, *self.sources.values()]))
