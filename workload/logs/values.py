"""Methods, paths, statuses and sizes, in any usual spelling."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from urllib.parse import unquote

from whittlecdn.scheduling.errors import InputError, quoted
from whittlecdn.scheduling.routing import MAX_PATH_LENGTH
from whittlecdn.scheduling.units import parse_size
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.lines import STRAY_BYTES

_PADDING = " \t\xa0'\""
_SUCCESS = re.compile(r"20[06](?!\d)")
_METHOD_AND_ORIGIN = re.compile(r"(?:(?i:GET)\s+)?(?:[A-Za-z]+://[^/]*)?")
_SERVER_ESCAPE = re.compile(r'\\x(?=[0-9A-Fa-f]{2})|\\(?=["\\])')
_NO_VALUE = {"", "-", "–", "none", "null", "na", "n/a", "nan"}
_SPACERS = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f\u2009](?=\d{3})")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"\d*([.,])\d+")
_LONGEST_SIZE = 64


def is_get(method: object) -> bool:
    """A field called "request" may hold a request line, or a bare path that names no method."""
    text = str(method).strip(_PADDING)
    return text[:4].upper().rstrip() == "GET" or text.startswith(("/", "http://", "https://"))


def is_success(status: object) -> bool:
    return _SUCCESS.match(str(status).strip(_PADDING)) is not None


def url_path(target: object) -> str | None:
    """The percent-decoded path of a URL or request line, without its query."""
    if type(target) is not str:
        return None
    path = target.partition("?")[0]
    if " " in path:
        path = path.partition(" HTTP/")[0].partition(" http/")[0].strip(_PADDING)
    if not path.startswith("/"):
        path = path.strip(_PADDING)
        if path in {"", "-"}:
            return None
        path = "/" + _METHOD_AND_ORIGIN.sub("", path, count=1).removeprefix("/")
    if "\\" in path:
        path = _SERVER_ESCAPE.sub(lambda escape: "%" if escape[0] == r"\x" else "", path)
    if "%" in path:
        path = unquote(path[: 3 * MAX_PATH_LENGTH], errors=STRAY_BYTES)
    if not path.isascii():
        path = unicodedata.normalize("NFC", path[:MAX_PATH_LENGTH].rstrip("\xa0"))
    return path[:MAX_PATH_LENGTH]


class Scale:
    """Reads the sizes of one file. `neighbours` gives nearby ones, to settle what is ambiguous."""

    def __init__(self, hints: Hints, neighbours: Callable[[], Iterable[object]]) -> None:
        self._decimal_mark = hints.decimal_mark
        self._neighbours = neighbours

    def size(self, value: object) -> float | None:
        """Bytes; 0 for a blank, None if it is no size, InputError if it could be either of two."""
        if type(value) is int or type(value) is float:
            return value
        text = _plain(value)
        if text.lower() in _NO_VALUE:
            return 0
        if grouped := _GROUPED.fullmatch(text):
            mark = grouped[1]
            if grouped[2] or grouped[3] or mark != self._find_decimal_mark(text, mark):
                text = text.replace(mark, "")
            return float(text.replace(",", "."))
        try:
            return parse_size(text)
        except InputError:
            return None

    def _find_decimal_mark(self, text: str, mark: str) -> str:
        """Is 1.234 about one, or about a thousand? The other sizes usually tell."""
        if self._decimal_mark is None:
            other_mark = "," if mark == "." else "."
            nearby = [_plain(value) for value in self._neighbours()]
            fractions = (_DECIMAL.fullmatch(n) for n in nearby if not _GROUPED.fullmatch(n))
            if fraction := next(filter(None, fractions), None):
                self._decimal_mark = fraction[1]
            elif any((n.isdigit() and int(n[:4]) > 0) or n.count(mark) > 1 for n in nearby):
                self._decimal_mark = other_mark
            else:
                raise InputError(
                    f"in the size {quoted(text)}, {mark!r} could mark thousands or decimals; say "
                    "which mark is the decimal one with --field decimal=point or decimal=comma"
                )
        return self._decimal_mark


def _plain(value: object) -> str:
    text = unicodedata.normalize("NFKC", str(value)[: _LONGEST_SIZE + 1])
    return _SPACERS.sub("", text.strip(_PADDING))
