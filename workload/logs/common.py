"""Common Log Format, and the many layouts that add fields to it or move them about."""

import re
from collections.abc import Sequence
from statistics import mode
from typing import Self

from whittlecdn.workload.logs import evidence
from whittlecdn.workload.logs.columns import UNNAMED, Row, shown
from whittlecdn.workload.logs.formats import COLUMN, Cells, Format
from whittlecdn.workload.logs.hints import ROLES, Hints
from whittlecdn.workload.logs.roles import FieldSample, UndecidedError
from whittlecdn.workload.logs.sources import NotALogError

EXTRA = "extra"
"""The fields after the usual place of the size are called extra1, extra2 and so on."""
GIVE_THE_FORMAT = "give the server's log_format or LogFormat string with --field format='…'"

# Atomic groups and possessive repeats keep the time linear in the length of any line.
_STAMP = r"""(?>(?:[^\[]*+\[)+?
    ([^\[\]:]{6,30}+:\d\d:\d\d[^\[\]]{0,30}+ | \d{10}[\d.]{0,10}+) \])"""
_QUOTED_TEXT = r'[^"]*+(?:"[^"]*+)*?'
_METHOD = rf'(?>{_QUOTED_TEXT}"([A-Za-z]++)\s)'
# Servers log what scanners send, which often is no request line at all.
_NO_METHOD = r'[^"]*+"()'
_OUTCOME = r'"\s++"?(\d{3})"?\s++"?([^\s"\\]++)'

_USUAL_ENTRY, _USUAL_JUNK, _ANY_ENTRY, _ANY_JUNK = (
    re.compile(f"{_STAMP} {method} ({_QUOTED_TEXT}) {after}", re.VERBOSE).match
    for after in (_OUTCOME, r'"(?=\s|$)(?!\s++HTTP/)')
    for method in (_METHOD, _NO_METHOD)
)
# Most lines are just so, and this matches them sooner.
_PLAIN_ENTRY = re.compile(
    r'[^\[]*+\[(../.../....:..:..:.. .....)\] "([A-Z]++) ([^"]*+)" (\d{3}) ([^\s"\\]++)', re.ASCII
).match
_NUMBERS = re.compile(r"(?:\s++[-\d.]++(?!\S))*+")


class Common(Format):
    """`[stamp] "request" status size`, whatever stands before, between and after."""

    name = "Common Log Format"

    def __init__(self, entries: Sequence[re.Match[str]], hints: Hints) -> None:
        self._request_at = mode(len(_leading(entry)) for entry in entries)
        self._usual = {
            "time": "time",
            "method": "request",
            "path": "request",
            "status": f"{UNNAMED}{self._request_at + 2}",
            "size": f"{UNNAMED}{self._request_at + 3}",
        }
        self._numbers_after_request = _numbers_after_request(entries[0])
        # A line with a longer or shorter start would put the columns' numbers out.
        typical = next(entry for entry in entries if len(_leading(entry)) == self._request_at)
        sample = FieldSample.of(list(map(self._cells, entries)), first=self._cells(typical))
        found = self._roles(sample, hints, len(_numbers_after_request(typical)))
        self.fields = {role: sample.names[found[role]] for role in ROLES if role in found}
        self.is_as_usual = self.fields == self._usual

    @classmethod
    def find(cls, head: Sequence[str], hints: Hints) -> Self | None:
        entries = list(filter(None, map(_ANY_ENTRY, head))) or list(
            filter(None, map(_USUAL_JUNK, head))
        )
        try:
            return cls(entries, hints) if entries else None
        except UndecidedError as error:
            error.args = (f"{error}, or {GIVE_THE_FORMAT}",)
            raise

    def rows(self, lines: Sequence[str]) -> Sequence[Row | None]:
        self._check_layout(lines[-2:-1] or lines)
        if not self.is_as_usual:
            return super().rows(lines)
        return [
            (found := _PLAIN_ENTRY(line) or _USUAL_ENTRY(line) or _USUAL_JUNK(line))
            and found.groups()
            for line in lines
        ]

    def width(self, line: str) -> int:
        return min(line.count('"'), 3) if self.is_as_usual else len(self.cells(line))

    def cells(self, line: str) -> Cells:
        entry = _ANY_ENTRY(line) or _ANY_JUNK(line)
        return self._cells(entry) if entry else {}

    def _cells(self, entry: re.Match[str]) -> Cells:
        """Numbered outwards from the request, since what stands far before it varies in length."""
        leading = _leading(entry)
        before = enumerate(leading, start=self._request_at - len(leading) + 1)
        cells = {key or f"{UNNAMED}{number}": value.strip('"') for number, (key, value) in before}
        cells["request"] = entry.string[entry.start(2) : entry.end(3)]
        for n, (key, value) in enumerate(COLUMN.findall(entry.string, entry.end()), start=-1):
            name = f"{EXTRA}{n}" if n > 0 else f"{UNNAMED}{self._request_at + 3 + n}"
            cells[key if key and key not in cells else name] = value.strip('"')
        return cells

    def _roles(
        self, sample: FieldSample, hints: Hints, numbers_after_request: int
    ) -> dict[str, int]:
        usual = {r: sample.names.index(n) for r, n in self._usual.items() if n in sample.names}
        found = {role: at for role, at in usual.items() if role not in hints.columns}
        found |= sample.hinted(hints)
        numeric = [
            at
            for at in range(usual["time"] + 1, len(sample.names))
            if not sample.names[at].startswith("zone") and evidence.are_whole_numbers(sample[at])
        ]
        if "status" not in hints.columns:
            found["status"] = _status(sample, usual.get("status"), numeric)
        if "size" not in hints.columns:
            others = [at for at in numeric if at != found.get("status")]
            beside = range(usual["path"] + numbers_after_request + 1)
            is_in_order = found.get("status", usual.get("status")) == usual.get("status")
            place = usual.get("size") if is_in_order else None
            found["size"] = _size(sample, found, place, others, beside)
            if (larger := _larger_field(sample, found, others)) is not None:
                self.doubt = (
                    f"the sizes are read from {sample.names[found['size']]} and are all tiny; if "
                    f"{shown(sample.names[larger])} is the size, say so with --field size=NAME"
                )
        return found

    def _check_layout(self, lines: Sequence[str]) -> None:
        """A server's format may have been changed after the lines that detection saw."""
        for entry in filter(None, map(_ANY_ENTRY, lines)):
            if len(_numbers_after_request(entry)) != len(self._numbers_after_request):
                self.doubt = (
                    "the count of numbers after the request changes within the log, so some sizes "
                    "may be wrong; split it where the server's format changed"
                )


def _leading(entry: re.Match[str]) -> list[tuple[str, str]]:
    """The keys and values before the request. Each word of the stamp counts as a column."""
    line, (start, end) = entry.string, entry.span(1)
    zone = [(f"zone{n or ''}", word) for n, word in enumerate(entry[1].split()[1:])]
    between = COLUMN.findall(line, end + 1, entry.start(2) - 1)
    unkeyed = [("", value) for _, value in COLUMN.findall(line, 0, start - 1)]
    return [*unkeyed, ("time", entry[1]), *zone, *between]


def _numbers_after_request(entry: re.Match[str]) -> list[str]:
    numbers = _NUMBERS.match(entry.string, entry.end())
    return numbers[0].split() if numbers else []


def _status(sample: FieldSample, place: int | None, numeric: list[int]) -> int:
    """The usual place, unless it holds no success and another field does."""
    suited = [at for at in numeric if evidence.are_statuses(sample[at])]
    successful = [at for at in suited if evidence.are_successes(sample[at]).any()]
    if successful and place not in successful:
        rivals = [at for at in suited if at == place or at in successful]
        return sample.only("status", sample.distinct(rivals))
    if place is None or place not in numeric:
        raise NotALogError(
            f"cannot find the status; number its column with --field status=N, or {GIVE_THE_FORMAT}"
        )
    return place


def _size(
    sample: FieldSample, found: dict[str, int], place: int | None, numeric: list[int], beside: range
) -> int:
    """The usual `place`, unless its values fail it or it has rivals `beside` the request."""
    responses = sample.responses(found)
    filled = [at for at in numeric if not evidence.is_blank(sample[at])]
    near = [at for at in filled if at in beside and at != place]
    # A dash in the usual place is an empty response, but a quoted one is a missing referrer.
    is_empty = place is not None and place in beside and evidence.is_blank(sample[place])
    if place is None or not (place in numeric or is_empty):
        choices = near or filled
    elif near:
        choices = [place, *near]
    else:
        return sample.only("size", _unless_outranked(sample, responses, place, filled))
    if choices:
        return sample.only("size", responses.likely_sizes(sample.columns(choices)))
    if place is None:
        raise NotALogError(
            "cannot find the size; number its column with --field size=N, or say size=none"
        )
    return place


def _unless_outranked(
    sample: FieldSample, responses: evidence.Responses, place: int, numeric: list[int]
) -> list[int]:
    """A number at the end of a line may be anything, so it needs good evidence to be the size."""
    values = sample[place]
    is_doubtful = responses.objection(values)
    is_unlike_files = is_doubtful or evidence.may_be_request_lengths(values)
    if not is_unlike_files and responses.are_steady(values) is not False:
        return [place]
    far = [at for at in numeric if at != place and not responses.objection(sample[at])]
    if rivals := [at for at in far if responses.are_file_sizes(sample[at])]:
        if is_unlike_files:
            return responses.likely_sizes(sample.columns([place, *far]))
        # Large and unsteady: either durations, or downloads that clients gave up.
        return responses.distinct_sizes(sample.columns([place, *rivals]))
    return [place, *far] if is_doubtful else [place]


def _larger_field(sample: FieldSample, found: dict[str, int], numeric: list[int]) -> int | None:
    """One that may be the size instead, in a log where no path recurs to tell."""
    responses, sizes = sample.responses(found), sample[found["size"]]
    if not responses.are_small(sizes) or responses.are_steady(sizes) is not None:
        return None
    return next((at for at in numeric if evidence.range_widely(sample[at])), None)
