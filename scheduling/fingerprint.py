"""The short digest by which processes tell whether they have the same scenario or policy."""

import hashlib


def fingerprint_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
