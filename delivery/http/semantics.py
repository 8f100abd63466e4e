"""How RFC 9110 answers a GET or HEAD: its conditions, its ranges and its headers. No I/O.

Where the standard leaves a choice, this makes nginx's.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from email.utils import formatdate, mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import NamedTuple

MAX_RANGES = 256
"""A request for more gets the whole file."""
CONDITIONS = "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range"

_FOR_CACHES = {"Cache-Control", "Age", "Expires", "Vary", "Content-Location"}
_UNIT = re.compile(r"bytes\s*=(.*)", re.ASCII | re.IGNORECASE)
_RANGE = re.compile(r"\s*(\d{0,30})\s*-\s*(\d{0,30})\s*", re.ASCII)
_TAG = re.compile(r'(W/)?"([^"]*)"')


class Validators(NamedTuple):
    """What a client is given to tell one content of a path from another."""

    etag: str | None
    modified_s: int | None

    @property
    def headers(self) -> dict[str, str]:
        headers = {"ETag": f'"{self.etag}"'} if self.etag else {}
        if self.modified_s is not None:
            headers["Last-Modified"] = _http_date(self.modified_s)
        return headers


class Part(NamedTuple):
    """A range of the file in a body, and the text that goes before it."""

    span: range
    heading: bytes = b""


class ResponsePlan(NamedTuple):
    """The status and headers to send, and which of the file's bytes."""

    status: HTTPStatus
    headers: dict[str, str]
    parts: tuple[Part, ...] = ()
    """Empty if there is no body, or its length is unknown."""
    ending: bytes = b""

    @property
    def spans(self) -> list[range]:
        return [part.span for part in self.parts]


def plan_response(
    method: str,
    asked: Mapping[str, str],
    size: int | None,
    validators: Validators,
    described: Mapping[str, str],
    *,
    most_ranges: int = MAX_RANGES,
) -> ResponsePlan:
    """`asked` holds the request's headers, and `described` those of the content, as its type."""
    headers = validators.headers | ({"Accept-Ranges": "bytes"} if most_ranges else {})
    if status := _unmet_condition(asked, validators):
        kept = _FOR_CACHES if status is HTTPStatus.NOT_MODIFIED else ()
        return ResponsePlan(status, headers | {n: v for n, v in described.items() if n in kept})
    if size is None:
        return ResponsePlan(HTTPStatus.OK, {**headers, **described})

    is_ranged = method == "GET" and "Range" in asked
    is_ranged = is_ranged and _is_still_valid(asked.get("If-Range"), validators)
    spans = byte_ranges(asked["Range"], size) if is_ranged else None
    if spans is None or len(spans) > most_ranges or sum(map(len, spans)) > size:
        parts = (Part(range(size)),) if size and method == "GET" else ()
        headers |= {**described, "Content-Length": str(size)}
        return ResponsePlan(HTTPStatus.OK, headers, parts)
    if not spans:
        headers["Content-Range"] = f"bytes */{size}"
        return ResponsePlan(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, headers)
    if len(spans) > 1:
        return _multipart({**headers, **described}, spans, size, validators)
    headers |= {**described, "Content-Range": _content_range(spans[0], size)}
    headers["Content-Length"] = str(len(spans[0]))
    return ResponsePlan(HTTPStatus.PARTIAL_CONTENT, headers, (Part(spans[0]),))


@functools.lru_cache(maxsize=256)
def byte_ranges(header: str, size: int) -> Sequence[range] | None:
    """The satisfiable ranges of a Range header. None if the header is to be ignored."""
    unit = _UNIT.fullmatch(header)
    if unit is None:
        return None
    spans = []
    for text in unit[1].split(","):
        match = _RANGE.fullmatch(text)
        if match is None or not any(match.groups()):
            return None
        first, last = match.groups()
        start = int(first) if first else max(0, size - int(last))
        # Clients ask for `0-` without knowing that the file is empty.
        if start == size == 0 or (first and last and int(last) < start):
            return None
        end = min(int(last) + 1, size) if first and last else size
        if start < end:
            spans.append(range(start, end))
    return spans


def range_header(span: range) -> dict[str, str]:
    return {"Range": f"bytes={span.start}-{span.stop - 1}"}


@functools.lru_cache(maxsize=256)
def parse_date(date: str | None) -> int | None:
    """In seconds since 1970."""
    try:
        return mktime_tz(parts) if date and (parts := parsedate_tz(date)) else None
    except (ValueError, OverflowError):
        return None


def _multipart(
    headers: dict[str, str], spans: Sequence[range], size: int, validators: Validators
) -> ResponsePlan:
    # The ETag is a digest of the file's size and date or of its content, so it is not in the file.
    boundary = f"range-{validators.etag}"[:46]
    heading = f"\r\n--{boundary}\r\nContent-Type: {headers['Content-Type']}\r\nContent-Range: "
    parts = [Part(s, f"{heading}{_content_range(s, size)}\r\n\r\n".encode()) for s in spans]
    ending = f"\r\n--{boundary}--\r\n".encode()
    headers["Content-Type"] = f"multipart/byteranges; boundary={boundary}"
    headers["Content-Length"] = str(sum(len(p.heading) + len(p.span) for p in parts) + len(ending))
    return ResponsePlan(HTTPStatus.PARTIAL_CONTENT, headers, tuple(parts), ending)


def _content_range(span: range, size: int) -> str:
    return f"bytes {span.start}-{span.stop - 1}/{size}"


def _is_still_valid(held: str | None, validators: Validators) -> bool:
    return not held or _names(held, validators, weak=False) or _is_date_of(held, validators)


def _unmet_condition(asked: Mapping[str, str], validators: Validators) -> HTTPStatus | None:
    if (wanted := asked.get("If-Match")) is not None:
        if wanted != "*" and not _names(wanted, validators, weak=False):
            return HTTPStatus.PRECONDITION_FAILED
    elif (since := parse_date(asked.get("If-Unmodified-Since"))) is not None and (
        validators.modified_s or 0
    ) > since:
        return HTTPStatus.PRECONDITION_FAILED
    if (held := asked.get("If-None-Match")) is not None:
        is_held = held == "*" or _names(held, validators, weak=True)
    else:
        # Only the exact date counts, since a file that is rolled back changes to an earlier one.
        is_held = _is_date_of(asked.get("If-Modified-Since"), validators)
    return HTTPStatus.NOT_MODIFIED if is_held else None


def _names(header: str, validators: Validators, *, weak: bool) -> bool:
    tags = _TAG.findall(header)
    return any(tag == validators.etag and (weak or not is_weak) for is_weak, tag in tags)


def _is_date_of(date: str | None, validators: Validators) -> bool:
    return validators.modified_s is not None and parse_date(date) == validators.modified_s


@functools.lru_cache(maxsize=1024)
def _http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)
