"""The requests in access logs: the GETs with status 200 or 206 and a size above zero."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.workload.logs import docker
from whittlecdn.workload.logs.detection import HOW_TO_DESCRIBE, detect
from whittlecdn.workload.logs.durations import DurationField, Speeds, find_durations
from whittlecdn.workload.logs.formats import Format
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.lines import Page, pages
from whittlecdn.workload.logs.reading import LogReading
from whittlecdn.workload.logs.roles import UndecidedError
from whittlecdn.workload.logs.sieve import Sieve, Skip, Skipped
from whittlecdn.workload.logs.sources import NotALogError, expanded, name_of

_LINES_TO_DETECT = 1_000
_LINES_TO_CHECK = 200
_FAULTS_TO_GIVE_UP = 10_000
_MOST_STRAYS_NAMED = 5


class Batch(NamedTuple):
    """At least one request, all from the same file and in its order."""

    source: int
    """The position of that file among the logs."""
    times: Floats
    """Seconds since 1970."""
    paths: list[str]
    sizes: Floats


class _Log(NamedTuple):
    """A file whose format has been found."""

    pages: Iterator[Page]
    format: Format
    durations: DurationField | None
    reading: LogReading


class Logs:
    """Files to be read once, each in its own format. A name may be a folder, a pattern or `-`."""

    def __init__(self, names: Sequence[str | Path], hints: Hints | None = None) -> None:
        self.sources = expanded(names)
        self._named = set(map(Path, names))
        self._hints = hints or Hints()
        self.requests = 0
        self.skipped: dict[Skip, Skipped] = {}
        self.readings: dict[str, LogReading] = {}
        """Of the layouts found so far, in order, by their descriptions."""
        self._strays: dict[Path, NotALogError] = {}
        self.speeds = Speeds()
        self.on_progress: Callable[[float], None] = lambda fraction: None

    def batches(self) -> Iterator[Batch]:
        for position, source in enumerate(self.sources):
            try:
                log = self._open(source)
            except NotALogError as error:
                if source in self._named:
                    raise
                self._strays[source] = error
            else:
                yield from self._read(position, log) if log else ()
        if not self.requests:
            raise self._no_requests()
        for message in self._warnings():
            warnings.warn(message, InputWarning, stacklevel=2)

    @property
    def name(self) -> str:
        logs = [source for source in self.sources if source not in self._strays]
        return name_of(logs[0]) if len(logs) == 1 else f"the {len(logs)} logs"

    @property
    def formats(self) -> dict[str, None]:
        """Descriptions of the formats found so far, in order."""
        return dict.fromkeys(self.readings)

    @property
    def lines_skipped(self) -> int:
        return _total(self.skipped)

    def place(self, lines: Skipped) -> str:
        """Where the first of these lines is."""
        return f"line {lines.first_line}" + (f" of {lines.file}" if len(self.sources) > 1 else "")

    def _open(self, source: Path) -> _Log | None:
        """None if it is empty."""
        name = name_of(source)
        unread, head = _with_head(pages(source))
        if docker.is_wrapped(head):
            unread, head = _with_head(docker.unwrapped(unread, with_time=not self._hints.format))
        if not any(line.strip() for line in head) and len(head) < _LINES_TO_DETECT:
            return None
        try:
            log_format = self._detect(head, self._hints)
            # On copies, because reading lines may move a format on.
            durations = find_durations(copy(log_format), head, self._hints)
            reading = LogReading(name, log_format, self._hints)
            reading = self.readings.setdefault(log_format.description, reading)
            if reading.wants_rows:
                reading.add_rows(copy(log_format).rows(head[:_LINES_TO_CHECK]))
        except InputError as error:
            error.args = (f"{name}: {error}",)
            raise
        return _Log(unread, log_format, durations, reading)

    def _detect(self, head: list[str], hints: Hints) -> Format:
        try:
            return detect(head, hints)
        except UndecidedError as doubt:
            # A short file has little evidence, but one before it may have settled the matter.
            for reading in self.readings.values():
                if (field := reading.fields.get(doubt.role, "")) in doubt.names:
                    columns = {**hints.columns, doubt.role: field}
                    return self._detect(head, replace(hints, columns=columns))
            raise

    def _read(self, position: int, log: _Log) -> Iterator[Batch]:
        name = name_of(self.sources[position])
        if log.durations:
            self.speeds.fields[log.durations] = None
        sieve = Sieve(name, log.format, self._hints, self.skipped)
        for page in log.pages:
            times, paths, sizes = sieve.requests(page)
            self.on_progress((position + page.progress) / len(self.sources))
            if paths:
                self.requests += len(times)
                log.reading.add_requests(sieve.first_request, paths)
                if log.durations:
                    self.speeds.add(log.durations, partial(sieve.cells_of_request, page), sizes)
                yield Batch(position, times, paths, sizes)
            elif not self.requests and _total(self._faults()) > _FAULTS_TO_GIVE_UP:
                raise self._no_requests()
        if log.format.doubt:
            warnings.warn(f"{name}: {log.format.doubt}", InputWarning, stacklevel=3)

    def _warnings(self) -> Iterator[str]:
        for stray in islice(self._strays.values(), _MOST_STRAYS_NAMED):
            yield f"left out {stray}"
        if (more := len(self._strays) - _MOST_STRAYS_NAMED) > 0:
            yield f"left out {more:,} more that are no access logs"
        for reading in self.readings.values():
            yield from (f"{reading.file} {doubt}" for doubt in reading.doubts())
        if faults := self._faults():
            yield f"{self.name}: lines skipped: {self._reasons(faults)}"
        if self._hints.duration_unit and not self.speeds.fields:
            yield f"{self.name}: --field duration_unit has no field; name one with duration=NAME"

    def _faults(self) -> dict[Skip, Skipped]:
        return {reason: lines for reason, lines in self.skipped.items() if reason.is_fault}

    def _no_requests(self) -> InputError:
        if self._strays and not self.skipped:
            return next(iter(self._strays.values()))
        if not self.skipped:
            return InputError(f"{self.name}: no requests found: there are no entries")
        amiss = (doubt for reading in self.readings.values() for doubt in reading.misfits())
        finding = next((f"It {doubt}. " for doubt in amiss), "")
        return InputError(
            f"{self.name}: no requests found: {self._reasons(self.skipped)}. {finding}"
            f"If reading it as {'; '.join(self.readings)} is the mistake, {HOW_TO_DESCRIBE}"
        )

    def _reasons(self, skipped: dict[Skip, Skipped]) -> str:
        return ", ".join(
            f"{lines.count:,} × {reason} (first at {self.place(lines)})"
            for reason, lines in skipped.items()
        )


def _total(skipped: dict[Skip, Skipped]) -> int:
    return sum(lines.count for lines in skipped.values())


def _with_head(unread: Iterator[Page]) -> tuple[Iterator[Page], list[str]]:
    """All the pages still, and the lines in the first few that detection looks at."""
    taken: list[Page] = []
    lines: list[str] = []
    for page in unread:
        taken.append(page)
        lines += page.lines
        if len(lines) >= _LINES_TO_DETECT or len(taken) == 2:
            break
    return chain(taken, unread), lines[:_LINES_TO_DETECT]
