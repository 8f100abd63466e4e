"""How RFC 9110 answers a GET or HEAD: its conditions, its range and its headers. No I/O."""

import functools
import mimetypes
import posixpath
import re
from collections.abc import Mapping, Sequence
from email.utils import formatdate, mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import NamedTuple

from whittlecdn.delivery.versions import Copy
from whittlecdn.delivery.wire import file_name

_RANGE = re.compile(r"bytes\s*=\s*(\d{0,30})\s*-\s*(\d{0,30})", re.ASCII | re.IGNORECASE)
_TAG = re.compile(r'(W/)?"([^"]*)"')
# `mimetypes` takes these for content encodings. Sent as types, they are saved and not unpacked.
_PACKED = {
    ".gz": "application/gzip",
    ".tgz": "application/gzip",
    ".bz2": "application/x-bzip2",
    ".xz": "application/x-xz",
}


class ResponsePlan(NamedTuple):
    """The status and headers to send, and which of the file's bytes."""

    status: HTTPStatus
    headers: dict[str, str]
    start: int = 0
    end: int = 0
    """The body is the file's bytes from `start` up to here."""


def plan_response(
    method: str, asked: Mapping[str, str], copy: Copy, tags: Sequence[str]
) -> ResponsePlan:
    """`asked` holds the request's headers, and `tags` all the entity tags of the content."""
    modified = copy.modified_ns // 10**9
    # A client that resumes is answered with the tag that it knows.
    known = asked.get("If-Range") or asked.get("If-Match") or asked.get("If-None-Match") or ""
    tag = next((tag for tag in tags if tag in known), tags[0])
    headers = {"ETag": f'"{tag}"', "Last-Modified": _http_date(modified), "Accept-Ranges": "bytes"}
    if status := _unmet_condition(asked, tags, modified):
        return ResponsePlan(status, headers)

    status, start, end = HTTPStatus.OK, 0, copy.size
    if method == "GET" and (span := _span(asked, copy.size, tags, modified)):
        status, (start, end) = HTTPStatus.PARTIAL_CONTENT, span
        if start >= end:
            headers["Content-Range"] = f"bytes */{copy.size}"
            return ResponsePlan(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, headers)
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{copy.size}"
    headers["Content-Length"] = str(end - start)
    return ResponsePlan(status, headers, start, end if method == "GET" else start)


def content_type(path: str) -> str:
    suffix = posixpath.splitext(file_name(path))[1].lower()
    guess = _PACKED.get(suffix) or mimetypes.guess_type(f"name{suffix}")[0]
    return guess or "application/octet-stream"


def byte_range(header: str, size: int) -> tuple[int, int] | None:
    """A Range header's start and end, empty if unsatisfiable. None if invalid or multi-range."""
    match = _RANGE.fullmatch(header)
    if match is None or not any(match.groups()):
        return None
    first, last = match.groups()
    if not first:
        return (max(0, size - int(last)), size) if size else None
    if last and int(last) < int(first):
        return None
    return int(first), min(int(last) + 1, size) if last else size


def _span(
    asked: Mapping[str, str], size: int, tags: Sequence[str], modified: int
) -> tuple[int, int] | None:
    validator = asked.get("If-Range")
    if validator and not (_names(validator, tags, weak=False) or _seconds(validator) == modified):
        return None
    return byte_range(asked.get("Range", ""), size)


def _unmet_condition(
    asked: Mapping[str, str], tags: Sequence[str], modified: int
) -> HTTPStatus | None:
    if (wanted := asked.get("If-Match")) is not None:
        if wanted != "*" and not _names(wanted, tags, weak=False):
            return HTTPStatus.PRECONDITION_FAILED
    elif (since := _seconds(asked.get("If-Unmodified-Since"))) is not None and modified > since:
        return HTTPStatus.PRECONDITION_FAILED
    if (held := asked.get("If-None-Match")) is not None:
        if held == "*" or _names(held, tags, weak=True):
            return HTTPStatus.NOT_MODIFIED
    elif (since := _seconds(asked.get("If-Modified-Since"))) is not None and modified <= since:
        return HTTPStatus.NOT_MODIFIED
    return None


def _names(header: str, tags: Sequence[str], *, weak: bool) -> bool:
    return any(tag in tags and (weak or not is_weak) for is_weak, tag in _TAG.findall(header))


def _seconds(date: str | None) -> int | None:
    try:
        return mktime_tz(parts) if date and (parts := parsedate_tz(date)) else None
    except (ValueError, OverflowError):
        return None


@functools.lru_cache(maxsize=1024)
def _http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)
