"""The speeds that downloads reached, in a log that says how long each took."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError
from whittlecdn.workload.logs.columns import UNNAMED, folded, position_of
from whittlecdn.workload.logs.common import EXTRA
from whittlecdn.workload.logs.formats import Cells, Format
from whittlecdn.workload.logs.hints import ABSENT, UNITS_PER_SECOND, Hints
from whittlecdn.workload.logs.roles import no_such_field
from whittlecdn.workload.logs.values import plain

_LINES_TO_DETECT = 50
_MOST_SAMPLES_PER_PAGE = 100
_SAMPLES_OF_ALL_BYTES = 300
"""A page gets its share of these, so the pages of a long log need only a few each."""
_BUCKETS_PER_E_FOLD = 1000
_SHORTEST_S, _LONGEST_S = 1e-9, 1e6
"""Anything shorter was too quick for the log's clock, and anything longer is a time stamp."""

_UNITS = {
    "s": "s sec secs seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us μs usec micros microseconds",
    "ns": "ns nsec nanos nanoseconds",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_UNIT = "|".join(_UNIT_OF_WORD)
_STEMS = "(?:request|response|total)time|rt|timetaken|(?:request)?duration|(?:time)?elapsed|latency"
_NAME = re.compile(rf"({_STEMS})(?:in)?({_UNIT})?")
_VALUE = re.compile(
    rf"(\d{{1,20}}(?:[.,]\d{{0,20}})?(?:e[-+]?\d{{1,2}})?) ?({_UNIT})?", re.IGNORECASE
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_AS_NGINX_WRITES_IT = re.compile(r"\d+\.\d{3}")
# By their makers' definitions: nginx's two, and the W3C field as IIS writes it. CloudFront's has
# the same name and is in seconds, but always has a fraction.
_UNIT_OF_WHOLE_NUMBERS = {"requesttime": "s", "rt": "s", "timetaken": "ms"}


class DurationField(NamedTuple):
    """The field of one log that holds durations."""

    name: str
    unit: str | None
    """Of values that name none; None if that cannot be told."""
    thousands: str
    """The mark that groups its digits; empty if there is none."""

    def seconds(self, cells: Cells) -> float | None:
        value = _parsed(cells.get(self.name), self.thousands)
        if value is None or not (unit := value[1] or self.unit):
            return None
        seconds = value[0] / UNITS_PER_SECOND[unit]
        return seconds if _SHORTEST_S < seconds < _LONGEST_S else None


def find_durations(log_format: Format, head: Sequence[str], hints: Hints) -> DurationField | None:
    if (hints.duration or "").lower() == ABSENT:
        return None
    columns: dict[str, list[object]] = {}
    lines = head[:_LINES_TO_DETECT]
    for line, row in zip(lines, log_format.rows(lines), strict=True):
        for name, value in log_format.cells(line).items() if row else ():
            columns.setdefault(name, []).append(value)
    if hints.duration and columns:
        found: str | None = _named(log_format.field_name(hints.duration), list(columns))
    else:
        taken = log_format.fields.values()
        usual = (name for name in columns if name not in taken and _is_usual(name, columns[name]))
        found = min(usual, key=_doubt, default=None)
    if found is None:
        return None
    texts = list(map(plain, columns[found]))
    thousands = _thousands_mark(found, columns[found], hints)
    unit = hints.duration_unit or _unit(found, [text.replace(thousands, "") for text in texts])
    return DurationField(found, unit, thousands)


class Speeds:
    """The distribution of downloads' speeds, by the bytes that were sent at each.

    By requests it would describe small files, whose time is that of filling a socket's buffer.
    """

    def __init__(self) -> None:
        self.fields: dict[DurationField, None] = {}
        """Those found so far, in order."""
        self._bytes = defaultdict[int, float](float)
        self._offered = 0.0

    def add(self, field: DurationField, cells_of: Callable[[int], Cells], sizes: Floats) -> None:
        """Only the lines at evenly spaced bytes are read, which costs little and adds no bias."""
        total = float(sizes.sum())
        self._offered += total
        samples = min(
            math.ceil(_SAMPLES_OF_ALL_BYTES * total / self._offered), _MOST_SAMPLES_PER_PAGE
        )
        step = total / samples
        marks = (np.arange(samples) + 0.5) * step
        for at, count in Counter(sizes.cumsum().searchsorted(marks).tolist()).items():
            if seconds := field.seconds(cells_of(at)):
                bucket = round((math.log(sizes[at]) - math.log(seconds)) * _BUCKETS_PER_E_FOLD)
                self._bytes[bucket] += count * step

    @property
    def bytes(self) -> float:
        """About how many had a duration."""
        return sum(self._bytes.values())

    def quantile(self, fraction: float) -> float:
        buckets = sorted(self._bytes)
        below = np.cumsum([self._bytes[bucket] for bucket in buckets])
        return math.exp(buckets[below.searchsorted(fraction * below[-1])] / _BUCKETS_PER_E_FOLD)


def _named(hint: str, names: list[str]) -> str:
    if (at := position_of(hint, names)) is None:
        raise InputError(f"--field duration: {no_such_field(hint, names)}")
    return names[at]


def _is_usual(name: str, values: list[object]) -> bool:
    if name.startswith((UNNAMED, EXTRA)):
        return all(_AS_NGINX_WRITES_IT.fullmatch(str(value)) for value in values)
    is_ours = "upstream" not in name.lower() and "header" not in name.lower()
    return bool(is_ours and _parts_of_name(name) and any(map(_is_number, values)))


def _is_number(value: object) -> bool:
    return bool(_parsed(value) or _GROUPED.fullmatch(plain(value)))


def _doubt(name: str) -> tuple[bool, bool]:
    """A sort key. A latency may be only the time to the first byte, and a named unit is surest."""
    stem, word = _parts_of_name(name) or ("", None)
    return stem == "latency", word is None


def _thousands_mark(name: str, values: list[object], hints: Hints) -> str:
    """Is 1,250 about one, or about a thousand? Whole numbers beside it tell, or else its unit."""
    if hints.decimal_mark:
        return "," if hints.decimal_mark == "." else "."
    texts = [plain(value) for value in values if isinstance(value, str)]
    marked = [text for text in texts if set(".,") & set(text)]
    if not marked or not all(map(_GROUPED.fullmatch, marked)):
        return ""
    mark = marked[0][-4]
    _, word = _parts_of_name(name) or ("", None)
    is_fine = (hints.duration_unit or _UNIT_OF_WORD.get(word or "", "s")) != "s"
    has_hundreds = any(text.isdecimal() and len(text) in {2, 3} for text in texts)
    return mark if has_hundreds or (is_fine and mark == ",") else ""


def _unit(name: str, values: list[str]) -> str | None:
    stem, word = _parts_of_name(name) or ("", None)
    if word:
        return _UNIT_OF_WORD[word]
    if written := next((value[1] for value in map(_parsed, values) if value and value[1]), None):
        return written
    if any(set(".,") & set(value) for value in values):
        return "s"
    return _UNIT_OF_WHOLE_NUMBERS.get(stem)


def _parts_of_name(name: str) -> tuple[str, str | None] | None:
    """Of a usual name, its stem and its word for the unit. Nested names are dotted."""
    match = _NAME.fullmatch(folded(name)) or _NAME.fullmatch(folded(name.rpartition(".")[2]))
    return match and (match[1], match[2])


def _parsed(value: object, thousands: str = "") -> tuple[float, str | None] | None:
    """The number, and the unit if one is written after it."""
    match = _VALUE.fullmatch(plain(value).replace(thousands, ""))
    if match is None:
        return None
    return float(match[1].replace(",", ".")), _UNIT_OF_WORD.get((match[2] or "").lower())
