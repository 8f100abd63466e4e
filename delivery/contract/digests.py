"""The digests that mirrors and operators state, against which a file's bytes can be checked."""

import hashlib
import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

SHA256 = "sha-256"

# By their names in RFC 9530. SHA-256 is first so that an operator's checksum is the one used.
_ALGORITHMS = {SHA256: "sha256", "sha-512": "sha512", "sha": "sha1", "md5": "md5"}
_WELL_FORMED = {
    name: re.compile(f"[0-9a-f]{{{2 * hashlib.new(ours, usedforsecurity=False).digest_size}}}")
    for name, ours in _ALGORITHMS.items()
}


class RunningHash(Protocol):
    """One of `hashlib`'s."""

    def update(self, data: bytes | bytearray | memoryview, /) -> None: ...

    def hexdigest(self) -> str: ...


class Digest(NamedTuple):
    """Of a whole file."""

    algorithm: str
    hexadecimal: str

    @classmethod
    def among(cls, digests: Mapping[str, str]) -> Self | None:
        """The best of a copy's digests. An ETag is none of them, even if it looks like an MD5."""
        for name, form in _WELL_FORMED.items():
            if name in digests and form.fullmatch(digests[name]):
                return cls(name, digests[name])
        return None

    def hasher(self, start: bytes = b"") -> RunningHash:
        return hashlib.new(_ALGORITHMS[self.algorithm], start, usedforsecurity=False)

    def is_of(self, content: bytes) -> bool:
        return self.hasher(content).hexdigest() == self.hexadecimal
