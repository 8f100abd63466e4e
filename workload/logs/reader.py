"""The requests in access logs: the GETs with status 200 or 206 and a size above zero."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.workload.logs.columns import Row
from whittlecdn.workload.logs.formats import NO_ENTRY, Common, Format, Squid
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.json_lines import JsonLines
from whittlecdn.workload.logs.lines import Page, name_of, pages
from whittlecdn.workload.logs.stamps import Clock
from whittlecdn.workload.logs.tables import W3C, Table
from whittlecdn.workload.logs.values import Scale, is_get, is_success, url_path

MIN_SIZE, MAX_SIZE = 1e-9, 1e15
_LINES_TO_DETECT = 1_000
_FINDERS: tuple[Callable[[Sequence[str], Hints], Format | None], ...] = (
    W3C.find,
    JsonLines.find,
    Table.find,
    lambda head, hints: Common(),
    lambda head, hints: Squid(),
)


class Skip(StrEnum):
    """Why a line is no request."""

    METHOD = "not a GET"
    STATUS = "status not 200 or 206"
    EMPTY = "no bytes sent"
    UNREADABLE = "not a log entry"
    TIME = "unreadable time"
    PATH = "no path"
    SIZE = "unreadable size"
    CUT_OFF = "cut off"

    @property
    def is_fault(self) -> bool:
        return self not in {Skip.METHOD, Skip.STATUS, Skip.EMPTY}


@dataclass
class Skipped:
    """How many lines were skipped for one reason, and where the first of them is."""

    count: int
    file: str
    first_line: int


class Batch(NamedTuple):
    """At least one request, all from the same file and in its order."""

    source: int
    """The position of that file among the logs."""
    times: Floats
    """Seconds since 1970."""
    paths: list[str]
    sizes: Floats


class Logs:
    """Files to be read once, each in its own format. `-` is stdin."""

    def __init__(self, sources: Sequence[Path], hints: Hints | None = None) -> None:
        self._sources = sources
        self._hints = hints or Hints()
        self.name = name_of(sources[0]) if len(sources) == 1 else f"the {len(sources)} logs"
        self.requests = 0
        self.skipped: dict[Skip, Skipped] = {}
        self.formats: dict[str, None] = {}
        """Descriptions of the formats found so far, in order."""
        self.on_progress: Callable[[float], None] = lambda fraction: None

    def batches(self) -> Iterator[Batch]:
        for position, source in enumerate(self._sources):
            yield from self._read(position, source)
        if not self.requests:
            why = self._reasons(list(self.skipped)) or "there are no entries"
            raise InputError(f"{self.name}: no requests found: {why}")
        if faults := self._reasons([reason for reason in self.skipped if reason.is_fault]):
            warnings.warn(f"{self.name}: lines skipped: {faults}", InputWarning, stacklevel=2)

    def place(self, lines: Skipped) -> str:
        """Where the first of these lines is."""
        return f"line {lines.first_line}" + (f" of {lines.file}" if len(self._sources) > 1 else "")

    def _read(self, position: int, source: Path) -> Iterator[Batch]:
        name, unread = name_of(source), pages(source)
        first_pages, head = _head(unread)
        if not any(line.strip() for line in head) and len(head) < _LINES_TO_DETECT:
            return
        try:
            log_format = _detect(head, self._hints)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        self.formats[_described(log_format)] = None
        if log_format.fields and not {"size"} & {*log_format.fields, *self._hints.columns}:
            message = f"{name} has no sizes; every request is given a size of 1"
            warnings.warn(message, InputWarning, stacklevel=2)

        file = _File(name, log_format, self._hints, self.skipped)
        for page in chain(first_pages, unread):
            times, paths, sizes = file.requests(page)
            self.on_progress((position + page.progress) / len(self._sources))
            if times:
                self.requests += len(times)
                yield Batch(position, np.array(times, float), paths, np.array(sizes, float))

    def _reasons(self, reasons: list[Skip]) -> str:
        return ", ".join(
            f"{lines.count:,} × {reason} (first at {self.place(lines)})"
            for reason, lines in self.skipped.items()
            if reason in reasons
        )


def _head(unread: Iterator[Page]) -> tuple[list[Page], list[str]]:
    """The first few pages, and the lines in them that detection looks at."""
    taken: list[Page] = []
    lines: list[str] = []
    for page in unread:
        taken.append(page)
        lines += page.lines
        if len(lines) >= _LINES_TO_DETECT or len(taken) == 2:
            break
    return taken, lines[:_LINES_TO_DETECT]


def _detect(head: list[str], hints: Hints) -> Format:
    """The format that reads the most lines of `head`."""
    scores, complaints = {}, []
    for find in _FINDERS:
        try:
            if candidate := find(head, hints):
                entries = sum(candidate.row(line) not in (None, NO_ENTRY) for line in head)
                if entries or candidate.fields:  # A header alone is a log, if an empty one.
                    scores[find] = entries
        except InputError as complaint:
            complaints.append(complaint)
    # Found anew, because reading the head may have moved a format on.
    if scores and (best := max(scores, key=scores.__getitem__)(head, hints)):
        return best
    if complaints:
        raise complaints[0]
    raise InputError(
        "not an access log: its first lines are not Common Log Format, W3C extended, Squid, JSON "
        "lines, or CSV with a known header. For a table, name or number its columns, as in "
        "--field time=1 --field path=2 --field size=3"
    )


def _described(log_format: Format) -> str:
    fields = ", ".join(f"{role}={name}" for role, name in (log_format.fields or {}).items())
    printable = "".join(filter(str.isprintable, fields))
    return f"{log_format.name} ({printable})" if fields else log_format.name


class _File:
    """Sorts the lines of one file into requests and skipped lines."""

    def __init__(
        self, name: str, log_format: Format, hints: Hints, skipped: dict[Skip, Skipped]
    ) -> None:
        self._name = name
        self._format = log_format
        self._skipped = skipped
        self._rows: list[Row | None] = []
        self._clock = Clock(hints, lambda: self._column(0))
        self._scale = Scale(hints, lambda: self._column(4))
        self._last_stamp: object = None
        self._last_time: float | None = None

    def requests(self, page: Page) -> tuple[list[float], list[str], list[float]]:
        times, paths, sizes = [], [], []
        self._rows = rows = []
        number = page.first_number
        try:
            for number, line in enumerate(page.lines, page.first_number):  # noqa: B007
                rows.append(self._format.row(line))
            if page.unterminated and self._is_cut_off(page.lines):
                rows.pop()
                self._skip(Skip.CUT_OFF, number)
            for number, row in enumerate(rows, page.first_number):
                outcome = self._request(row) if row else Skip.UNREADABLE
                if type(outcome) is tuple:
                    times.append(outcome[0])
                    paths.append(outcome[1])
                    sizes.append(outcome[2])
                elif row is not NO_ENTRY and _has_content(page.lines[number - page.first_number]):
                    self._skip(Skip(outcome), number)
        except InputError as error:
            raise InputError(f"{self._name}, line {number}: {error}") from None
        return times, paths, sizes

    def _request(self, row: Row) -> tuple[float, str, float] | Skip:
        """Each test tries the commonest spelling first: this runs for every line."""
        stamp, method, target, status, amount = row
        if method != "GET" and not is_get(method):
            return Skip.METHOD
        if status != "200" and status != 200 and not is_success(status):
            return Skip.STATUS
        plain = type(amount) is str and amount.isdecimal()
        size = float(amount) if plain else self._scale.size(amount)
        if size == 0:
            return Skip.EMPTY
        if size is None or not MIN_SIZE <= size <= MAX_SIZE:
            return Skip.SIZE
        if stamp != self._last_stamp:
            self._last_stamp, self._last_time = stamp, self._clock.seconds(stamp)
        if self._last_time is None:
            return Skip.TIME
        path = url_path(target)
        return Skip.PATH if path is None else (self._last_time, path, size)

    def _is_cut_off(self, lines: list[str]) -> bool:
        if self._rows[-1] is NO_ENTRY or not _has_content(lines[-1]):
            return False
        entries = zip(lines[-6:-1], self._rows[-6:-1], strict=True)
        widths = [self._format.width(line) for line, row in entries if row and row is not NO_ENTRY]
        return self._rows[-1] is None or self._format.width(lines[-1]) < min(widths, default=0)

    def _column(self, position: int) -> Iterator[object]:
        return (row[position] for row in self._rows if row and row is not NO_ENTRY)

    def _skip(self, reason: Skip, number: int) -> None:
        if reason in self._skipped:
            self._skipped[reason].count += 1
        else:
            self._skipped[reason] = Skipped(1, self._name, number)


def _has_content(line: str) -> bool:
    """Not a blank, a comment, or the bracket of a JSON array."""
    line = line.strip()
    return line not in {"", "[", "]"} and not line.startswith("#")
