"""Methods, paths, statuses and sizes, in any usual spelling.

Each is read a column at a time, the commonest spelling without a Python call for every value.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from operator import itemgetter
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.fields import LARGEST
from whittlecdn.scheduling.routing import MAX_PATH_LENGTH
from whittlecdn.scheduling.units import parse_size
from whittlecdn.workload.logs.columns import AmbiguousError
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.lines import STRAY_BYTES

_BLANKS = " \t\xa0"
_PADDING = _BLANKS + "'\""
_PLAIN_PATH_OR_NOTHING = re.compile(
    r"(?:(?:GET |)(?:https?://[^/? \n]++|)(/[!$&-;=@-\[\]-~]{0,4000}+)(?=\?| HTTP/|\n)|).*\n"
)
_GET = re.compile(r"GET\b|/|https?:/", re.IGNORECASE)
_AFTER_PATH = re.compile(r"\?|\sHTTP/", re.IGNORECASE)
_METHOD_AND_ORIGIN = re.compile(r"(?:(?i:GET)\s+)?(?:[A-Za-z]+://[^/]*)?")
_SERVER_ESCAPE = re.compile(r'\\x(?=[0-9A-Fa-f]{2})|\\(?=["\\])')
NO_VALUE = {"", "-", "–", "none", "null", "na", "n/a", "nan"}
# As ClientRequestSource, WorkerSubrequest and ParentRayID say it.
_CLIENTS = {"eyeball", "unknown", "false", "0", "00", *NO_VALUE}
_SPACERS = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f\u2009](?=\d{3})")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"\d*([.,])\d+")
_UNIT_IN_NAME = re.compile(r"(?:^|size|sent|[\W_])([kmg]i?b)\W*$", re.IGNORECASE)
_LONGEST_VALUE = 64


def are_gets(methods: Sequence[Any]) -> NDArray[np.bool_]:
    if methods.count("GET") == len(methods):
        return np.ones(len(methods), np.bool_)
    # Eight characters tell, and make the column repeat even if it holds whole request lines.
    starts = methods if methods[:1] == ["GET"] else map(itemgetter(slice(8)), map(str, methods))
    return np.frombuffer(bytes(map(cache(_is_get), starts)), np.bool_)


def are_from_clients(sources: Sequence[Any]) -> list[bool]:
    """Cloudflare also logs the requests that its Workers and other services make."""
    return list(map(cache(lambda source: plain(source).lower() in _CLIENTS), sources))


def statuses(values: Sequence[Any]) -> Floats:
    """0 for a dash, which servers write if they sent none; NaN for what is no status."""
    return np.fromiter(map(cache(_status), values), float, len(values))


def url_paths(targets: Sequence[Any]) -> list[str]:
    """The percent-decoded path of each URL or request line, without its query; "" for none."""
    paths: list[str] = []
    with suppress(TypeError):
        paths = _PLAIN_PATH_OR_NOTHING.findall("\n".join(targets) + "\n")
    if len(paths) != len(targets):  # JSON has nulls and numbers, and line feeds in its strings.
        paths = [""] * len(targets)
    if all(paths):
        return paths
    return [path or _url_path(target) for path, target in zip(paths, targets, strict=True)]


def _is_get(method: object) -> bool:
    """A field called "request" may hold a request line, or a bare path that names no method."""
    return _GET.match(plain(method)) is not None


def _status(value: object) -> float:
    text = plain(value).partition(" ")[0]
    with suppress(ValueError):
        return 0 if text == "-" else float(text.replace(",", "."))
    return math.nan


def _url_path(target: object) -> str:
    path = _AFTER_PATH.split("" if target is None else str(target), maxsplit=1)[0].strip(_BLANKS)
    if not path.startswith("/"):
        path = path.strip(_PADDING)
        if path in {"", "-"}:
            return ""
        path = "/" + _METHOD_AND_ORIGIN.sub("", path, count=1).removeprefix("/")
    if "\\" in path:
        path = _SERVER_ESCAPE.sub(lambda escape: "%" if escape[0] == r"\x" else "", path)
    if "%" in path:
        path = unquote(path[: 3 * MAX_PATH_LENGTH], errors=STRAY_BYTES)
    if not path.isascii():
        path = unicodedata.normalize("NFC", path[:MAX_PATH_LENGTH])
    return path[:MAX_PATH_LENGTH]


def unit_in_name(field: str) -> str | None:
    unit = _UNIT_IN_NAME.search(field)
    return unit[1] if unit else None


class SizeParser:
    """Reads the sizes of one file, and remembers what it has learnt of their spelling."""

    def __init__(self, hints: Hints, field: str) -> None:
        """The name of the `field` may give the unit of its plain numbers, as `Size (KB)` does."""
        self._bytes_per_unit = parse_size(f"1 {unit_in_name(field) or 'B'}")
        self._decimal_mark = hints.decimal_mark
        self._neighbours: Sequence[Any] = ()

    def sizes(self, values: Sequence[Any]) -> Floats:
        """Bytes; 0 for a blank, and NaN for what is no size."""
        sizes = self._as_written(values)
        if self._bytes_per_unit != 1:
            sizes[[not plain(value)[-1:].isalpha() for value in values]] *= self._bytes_per_unit
        return sizes

    def _as_written(self, values: Sequence[Any]) -> Floats:
        self._neighbours = values
        with suppress(ValueError, TypeError, OverflowError):
            are_texts = bool(values) and type(values[0]) is str
            if "".join(values).isdecimal() if are_texts else {*map(type, values)} <= {int, float}:
                return np.fromiter(map(float, values), float, len(values))
        return np.array(
            [float(v) if type(v) is str and v.isdecimal() else self._size(v) for v in values], float
        )

    def _size(self, value: object) -> float:
        if type(value) is int or type(value) is float:
            return float(value) if abs(value) < LARGEST else math.nan
        text = plain(value)
        if text.lower() in NO_VALUE:
            return 0
        if grouped := _GROUPED.fullmatch(text):
            mark = grouped[1]
            if grouped[2] or grouped[3] or mark != self._find_decimal_mark(text, mark):
                text = text.replace(mark, "")
            return float(text.replace(",", "."))
        try:
            return parse_size(text)
        except InputError:
            return math.nan

    def _find_decimal_mark(self, text: str, mark: str) -> str:
        """Is 1.234 about one, or about a thousand? The other sizes usually tell."""
        if self._decimal_mark is None:
            other_mark = "," if mark == "." else "."
            nearby = [plain(value) for value in self._neighbours]
            fractions = (_DECIMAL.fullmatch(n) for n in nearby if not _GROUPED.fullmatch(n))
            if fraction := next(filter(None, fractions), None):
                self._decimal_mark = fraction[1]
            elif any((n.isdigit() and int(n[:4]) > 0) or n.count(mark) > 1 for n in nearby):
                self._decimal_mark = other_mark
            else:
                raise AmbiguousError(
                    text,
                    "could be a size with thousands or with decimals; say which mark is the "
                    "decimal one with --field decimal=point or --field decimal=comma",
                )
        return self._decimal_mark


def plain(value: object) -> str:
    """A short value without its quotes, its spaces between thousands, or unusual digits."""
    text = unicodedata.normalize("NFKC", str(value)[: _LONGEST_VALUE + 1])
    return _SPACERS.sub("", text.strip(_PADDING))
