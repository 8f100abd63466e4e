"""The requests in access logs: the GETs with status 200 or 206 and a size above zero."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.workload.logs.durations import Speeds, find_durations
from whittlecdn.workload.logs.formats import Common, Format, Squid
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.json_lines import JsonLines
from whittlecdn.workload.logs.lines import Page, pages
from whittlecdn.workload.logs.sieve import Sieve, Skip, Skipped
from whittlecdn.workload.logs.sources import expanded, name_of
from whittlecdn.workload.logs.tables import W3C, DelimitedTable

_LINES_TO_DETECT = 1_000
_FAULTS_TO_GIVE_UP = 10_000
_HOW_TO_NAME_FIELDS = (
    "name or number its fields, as in --field time=1 --field path=2 --field size=3"
)
_FINDERS: tuple[Callable[[Sequence[str], Hints], Format | None], ...] = (
    W3C.find,
    JsonLines.find,
    DelimitedTable.find,
    lambda head, hints: Common(),
    lambda head, hints: Squid(),
)


class Batch(NamedTuple):
    """At least one request, all from the same file and in its order."""

    source: int
    """The position of that file among the logs."""
    times: Floats
    """Seconds since 1970."""
    paths: list[str]
    sizes: Floats


class Logs:
    """Files to be read once, each in its own format. A name may be a folder, a pattern or `-`."""

    def __init__(self, names: Sequence[str | Path], hints: Hints | None = None) -> None:
        self.sources = sources = expanded(names)
        self._hints = hints or Hints()
        self.name = name_of(sources[0]) if len(sources) == 1 else f"the {len(sources)} logs"
        self.requests = 0
        self.skipped: dict[Skip, Skipped] = {}
        self.formats: dict[str, None] = {}
        """Descriptions of the formats found so far, in order."""
        self.speeds = Speeds()
        self.on_progress: Callable[[float], None] = lambda fraction: None

    def batches(self) -> Iterator[Batch]:
        for position, source in enumerate(self.sources):
            yield from self._read(position, source)
        if not self.requests:
            raise self._no_requests()
        if faults := self._faults():
            message = f"{self.name}: lines skipped: {self._reasons(faults)}"
            warnings.warn(message, InputWarning, stacklevel=2)

    @property
    def lines_skipped(self) -> int:
        return _total(self.skipped)

    def place(self, lines: Skipped) -> str:
        """Where the first of these lines is."""
        return f"line {lines.first_line}" + (f" of {lines.file}" if len(self.sources) > 1 else "")

    def _read(self, position: int, source: Path) -> Iterator[Batch]:
        name, unread = name_of(source), pages(source)
        first_pages, head = _head(unread)
        if not any(line.strip() for line in head) and len(head) < _LINES_TO_DETECT:
            return
        try:
            log_format = _detect(head, self._hints)
            # On a copy, because reading the head may move a format on.
            durations = find_durations(copy(log_format), head, self._hints)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        self.formats[_described(log_format)] = None
        if durations:
            self.speeds.fields[durations] = None
        if log_format.fields and not {"size"} & {*log_format.fields, *self._hints.columns}:
            message = f"{name} has no sizes; every request is given a size of 1"
            warnings.warn(message, InputWarning, stacklevel=2)

        sieve = Sieve(name, log_format, self._hints, self.skipped)
        for page in chain(first_pages, unread):
            times, paths, sizes = sieve.requests(page)
            self.on_progress((position + page.progress) / len(self.sources))
            if paths:
                self.requests += len(times)
                if durations:
                    self.speeds.add(durations, log_format, sieve.lines_of_requests(page), sizes)
                yield Batch(position, times, paths, sizes)
            elif not self.requests and _total(self._faults()) > _FAULTS_TO_GIVE_UP:
                raise self._no_requests()

    def _faults(self) -> dict[Skip, Skipped]:
        return {reason: lines for reason, lines in self.skipped.items() if reason.is_fault}

    def _no_requests(self) -> InputError:
        if not self.skipped:
            return InputError(f"{self.name}: no requests found: there are no entries")
        return InputError(
            f"{self.name}: no requests found: {self._reasons(self.skipped)}. If reading it as "
            f"{'; '.join(self.formats)} is the mistake, {_HOW_TO_NAME_FIELDS}"
        )

    def _reasons(self, skipped: dict[Skip, Skipped]) -> str:
        return ", ".join(
            f"{lines.count:,} × {reason} (first at {self.place(lines)})"
            for reason, lines in skipped.items()
        )


def _total(skipped: dict[Skip, Skipped]) -> int:
    return sum(lines.count for lines in skipped.values())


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
                entries = sum(map(bool, candidate.rows(head)))
                if entries or candidate.fields:  # A header alone is a log, if an empty one.
                    # Nearly any line splits into cells, so only hints win a tie for a table.
                    scores[find] = entries, bool(candidate.fields) == bool(hints.columns)
        except InputError as complaint:
            complaints.append(complaint)
    # Found anew, because reading the head may have moved a format on.
    if scores and (best := max(scores, key=scores.__getitem__)(head, hints)):
        return best
    if complaints:
        raise complaints[0]
    raise InputError(
        "not an access log: its first lines are not Common Log Format, W3C extended, Squid, JSON "
        "lines, or CSV with a known header. "
        f"If it has columns, {_HOW_TO_NAME_FIELDS}"
    )


def _described(log_format: Format) -> str:
    fields = ", ".join(f"{role}={name}" for role, name in (log_format.fields or {}).items())
    printable = "".join(filter(str.isprintable, fields))
    return f"{log_format.name} ({printable})" if fields else log_format.name
