"""What an upstream's response says of its file. No I/O."""

import base64
import contextlib
import re
from http import HTTPStatus

from multidict import CIMultiDictProxy

from whittlecdn.delivery.origin.store import StoreError
from whittlecdn.delivery.semantics import byte_ranges, parse_date
from whittlecdn.delivery.versions import Copy, short_digest

Headers = CIMultiDictProxy[str]

_PASSED_ON = (
    *("Content-Type", "Content-Encoding", "Content-Disposition", "Content-Language"),
    "Cache-Control",
)
_LONGEST_VALUE = 512
_LATEST_DATE_S = 2**33
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.ASCII | re.IGNORECASE)
_BASE64_DIGEST = re.compile(r"\b(sha-512|sha-256|sha|md5)=:?([\w+/=]{22,88})", re.I | re.ASCII)
_BASE64_DIGEST_HEADERS = "Repr-Digest", "Digest", "X-Goog-Hash"
_HEX_DIGEST_HEADERS = {
    "X-Checksum-Sha256": "sha-256",
    "X-Checksum-Sha1": "sha",
    "X-Checksum-Md5": "md5",
}
_MD5 = re.compile(r"[0-9a-f]{32}")
_GZIP = {"gzip", "x-gzip"}
_COMPRESSIONS = {"br", "compress", "deflate", "zstd"}
_STORED_ENCODINGS = {"br": ".br", "zstd": ".zst"}
"""On a file with that ending, the header only describes the file itself."""


def is_usable(status: int, headers: Headers) -> bool:
    """False for an answer to a Range that tells too little; one for the whole file tells more."""
    if status == HTTPStatus.PARTIAL_CONTENT:
        return _content_range(headers) is not None and not is_gzipped(headers)
    # S3 answers so for an empty file.
    return status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE


def is_gzipped(headers: Headers) -> bool:
    """We ask for no compression, but some hosts compress anyway."""
    return headers.get("Content-Encoding", "").lower() in _GZIP


def copy_of(upstream: str, path: str, asked: str | None, status: int, headers: Headers) -> Copy:
    """From a 200 or 206 in answer to the Range header `asked`."""
    passed_on = {
        name: value for name in _PASSED_ON if name in headers and (value := _short(headers, name))
    }
    size, why_no_ranges = _size_and_flaw(asked, status, headers)
    encoding = passed_on.pop("Content-Encoding", "identity").lower()
    if encoding in _STORED_ENCODINGS and path.endswith(_STORED_ENCODINGS[encoding]):
        passed_on["Content-Encoding"] = encoding
    elif encoding in _COMPRESSIONS:
        raise StoreError(f"it compresses with {encoding}, though asked not to")
    etag, digests = _short(headers, "ETag"), _digests(headers)
    date = parse_date(headers.get("Last-Modified"))
    modified_ns = date * 10**9 if date is not None and 0 <= date < _LATEST_DATE_S else None
    strong_etag = etag.strip('"') or None if etag and not etag.startswith("W/") else None
    # Object stores make the ETag of a digest, so one that differs outweighs an equal date.
    if strong_etag and _MD5.fullmatch(strong_etag):
        digests["etag"] = strong_etag
    # A host that has no date for a file may give the current time, which validates nothing.
    lasting_ns = None if date == parse_date(headers.get("Date")) else modified_ns
    # Apache marks the ETag of a file as weak for its first second.
    opaque_tag = etag and etag.removeprefix("W/")
    return Copy(
        size=size,
        modified_ns=modified_ns if strong_etag else lasting_ns,
        stamp=short_digest(upstream, size, opaque_tag, lasting_ns, sorted(digests.items())),
        digests=digests,
        serial=strong_etag,
        is_upstream=True,
        why_no_ranges=why_no_ranges,
        headers=passed_on,
    )


def _size_and_flaw(
    asked: str | None, status: int, headers: Headers
) -> tuple[int | None, str | None]:
    """The file's size, and why it cannot be had in ranges."""
    length = headers.get("Content-Length")
    if status == HTTPStatus.PARTIAL_CONTENT:
        if not (asked and (told := _content_range(headers))):
            raise StoreError("it sends a part when asked for the whole")
        span, size = told
        wanted = byte_ranges(asked, size)
        if not wanted or span.start != wanted[0].start or not span.start < span.stop <= size:
            raise StoreError("it sends another range than the one asked for")
        if length is not None and int(length) != len(span):
            raise StoreError("its Content-Length contradicts its Content-Range")
        return size, None
    if is_gzipped(headers):
        return None, "it compresses, though asked not to"
    if length is None:
        return None, "it sends no length"
    is_all_wanted = asked and byte_ranges(asked, int(length)) in (None, [range(int(length))])
    return int(length), None if is_all_wanted else "it ignores Range"


def length_of_body(status: int, headers: Headers) -> int | None:
    """What a range promises. A chunked one could otherwise run on past its end unnoticed."""
    told = _content_range(headers) if status == HTTPStatus.PARTIAL_CONTENT else None
    return len(told[0]) if told else None


def _content_range(headers: Headers) -> tuple[range, int] | None:
    match = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
    return (range(int(match[1]), int(match[2]) + 1), int(match[3])) if match else None


def _digests(headers: Headers) -> dict[str, str]:
    """Those that are of the whole file even in a 206, in hexadecimal."""
    digests = {
        algorithm: value.lower()
        for name, algorithm in _HEX_DIGEST_HEADERS.items()
        if name in headers and (value := _short(headers, name))
    }
    for name in _BASE64_DIGEST_HEADERS:
        if name in headers:
            for algorithm, encoded in _BASE64_DIGEST.findall(",".join(headers.getall(name))):
                with contextlib.suppress(ValueError):
                    digests[algorithm.lower()] = base64.b64decode(encoded, validate=True).hex()
    return digests


def _short(headers: Headers, name: str) -> str | None:
    """A header's value, if it is fit to go into another header."""
    value = headers.get(name, "")
    return value if len(value) <= _LONGEST_VALUE and value.isprintable() else None
