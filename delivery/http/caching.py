"""What RFC 9111 lets a shared cache do with a response, and how RFC 9211 reports it. No I/O."""

import functools
import re
from collections.abc import Mapping
from enum import StrEnum

HEADER = "Cache-Status"

_DIRECTIVE = re.compile(r'([\w-]+)(?:\s*=\s*(?:"([^"]*)"|([^,\s]*)))?', re.ASCII)
_LONGEST_S = 2**31
_FORBID_STORING = {"no-store", "private"}
_FORBID_STALE = {"no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"}


class CacheStatus(StrEnum):
    """The header's values. The standard keeps `hit` for responses that no mirror was asked for."""

    FRESH = "whittlecdn; hit"
    REVALIDATED = "whittlecdn; fwd=stale; detail=hit"
    STALE = "whittlecdn; hit; detail=stale"
    COLLAPSED = "whittlecdn; fwd=uri-miss; collapsed"
    PARTIAL = "whittlecdn; fwd=partial; stored"
    STORED = "whittlecdn; fwd=uri-miss; stored"
    PASSED = "whittlecdn; fwd=uri-miss"

    @property
    def is_hit(self) -> bool:
        """Whether all the response's bytes were kept."""
        return self in {CacheStatus.FRESH, CacheStatus.REVALIDATED, CacheStatus.STALE}


@functools.lru_cache(maxsize=256)
def directives(cache_control: str) -> Mapping[str, str]:
    """Each with its argument, or an empty one. Of two with one name, the first counts."""
    found = reversed(_DIRECTIVE.findall(cache_control))
    return {name.lower(): quoted or bare for name, quoted, bare in found}


def directives_in(headers: Mapping[str, str]) -> Mapping[str, str]:
    """Of a request or a response. Older clients, wget among them, may send only `Pragma`."""
    return directives(headers.get("Cache-Control") or headers.get("Pragma", ""))


def may_store(told: Mapping[str, str]) -> bool:
    """By the headers of the response, or of the request."""
    return _FORBID_STORING.isdisjoint(directives_in(told))


def may_serve_stale(told: Mapping[str, str], asked: Mapping[str, str]) -> bool:
    return _FORBID_STALE.isdisjoint(directives_in(told)) and not wants_revalidation(asked)


def initial_age_s(told: Mapping[str, str]) -> int:
    return _seconds(told.get("Age", ""))


def lifetime_s(told: Mapping[str, str]) -> int:
    """The age up to which a response with those headers is fresh. It is never guessed."""
    said = directives_in(told)
    return 0 if "no-cache" in said else _seconds(said.get("s-maxage", said.get("max-age", "")))


def wants_revalidation(asked: Mapping[str, str]) -> bool:
    return "no-cache" in directives_in(asked)


def wants_only_cached(asked: Mapping[str, str]) -> bool:
    return "only-if-cached" in directives_in(asked)


def is_fresh(told: Mapping[str, str], asked: Mapping[str, str], age_s: float) -> bool:
    """Whether it may answer a request with the headers `asked`, without being revalidated."""
    wishes = directives_in(asked)
    most_s = lifetime_s(told) - _seconds(wishes.get("min-fresh", ""))
    if "max-age" in wishes:
        most_s = min(most_s, _seconds(wishes["max-age"]))
    return 0 <= age_s < most_s and not wants_revalidation(asked)


def _seconds(text: str) -> int:
    """Zero unless it is a number, which makes a response with an invalid lifetime stale."""
    return min(int(text[:20]), _LONGEST_S) if text.isascii() and text.isdecimal() else 0
