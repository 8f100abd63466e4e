"""Sorting the lines of one file into requests and skipped lines.

This is the reader's inner loop, so it takes a page at a time and one column after another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import compress
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import InputError
from whittlecdn.workload.logs.columns import AmbiguousError, Row
from whittlecdn.workload.logs.formats import NO_ENTRY, Cells, Format
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.lines import Page
from whittlecdn.workload.logs.stamps import StampParser
from whittlecdn.workload.logs.values import (
    SizeParser,
    are_from_clients,
    are_gets,
    statuses,
    url_paths,
)

MIN_SIZE, MAX_SIZE = 1e-9, 1e15

_STAMP, _METHOD, _PATH, _STATUS, _SIZE, _SOURCE = range(6)
_Column = TypeVar("_Column")


class Skip(StrEnum):
    """Why a line is no request."""

    METHOD = "not a GET"
    STATUS = "status not 200 or 206"
    EMPTY = "no bytes sent"
    SUBREQUEST = "made by the CDN, not a client"
    UNREADABLE = "not a log entry"
    TIME = "unreadable time"
    PATH = "no path"
    NO_STATUS = "unreadable status"
    SIZE = "unreadable size"
    CUT_OFF = "cut off"

    @property
    def is_fault(self) -> bool:
        return self not in {Skip.METHOD, Skip.STATUS, Skip.EMPTY, Skip.SUBREQUEST}


@dataclass
class Skipped:
    """How many lines were skipped for one reason, and where the first of them is."""

    count: int
    file: str
    first_line: int


class Sieve:
    """Filters one file's rows down to the requests, and counts the rest by reason."""

    def __init__(
        self, name: str, log_format: Format, hints: Hints, skipped: dict[Skip, Skipped]
    ) -> None:
        self._name = name
        self._format = log_format
        self._skipped = skipped
        self._stamp_parser = StampParser(hints)
        self._size_parser = SizeParser(hints, log_format.fields.get("size", ""))
        # The lines of the page in hand that may still be requests.
        self._rows: Sequence[Any] = []
        self._numbers: Ints = np.arange(0)

    def requests(self, page: Page) -> tuple[Floats, list[str], Floats]:
        """Their times, paths and sizes."""
        self._take(page)
        if "source" in self._format.fields:
            self._keep(self._read(are_from_clients, _SOURCE), Skip.SUBREQUEST)
        self._keep(self._read(are_gets, _METHOD), Skip.METHOD)
        codes = self._read(statuses, _STATUS)
        codes = codes[self._keep(np.isfinite(codes), Skip.NO_STATUS)]
        self._keep((codes == 200) | (codes == 206), Skip.STATUS)

        sizes = self._read(self._size_parser.sizes, _SIZE)
        sizes = sizes[self._keep(sizes != 0, Skip.EMPTY)]
        sizes = sizes[self._keep((sizes >= MIN_SIZE) & (sizes <= MAX_SIZE), Skip.SIZE)]

        times = self._read(self._stamp_parser.times, _STAMP)
        timed = self._keep(~np.isnan(times), Skip.TIME)
        paths = self._read(url_paths, _PATH)
        if all(paths):
            return times[timed], paths, sizes[timed]
        named = self._keep(list(map(bool, paths)), Skip.PATH)
        return times[timed][named], list(filter(None, paths)), sizes[timed][named]

    @property
    def first_request(self) -> Row:
        """Of the page that `requests` was last given."""
        row: Row = self._rows[0]
        return row

    def cells_of_request(self, page: Page, position: int) -> Cells:
        """Of the page that `requests` was last given."""
        return self._format.cells(page.lines[self._numbers[position] - page.first_number])

    def _take(self, page: Page) -> None:
        try:
            self._rows = self._format.rows(page.lines)
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from None
        self._numbers = page.first_number + np.arange(len(page.lines))
        cut_off = self._numbers[-1] if page.unterminated and self._ends_cut_off(page.lines) else 0
        if cut_off or not all(self._rows):
            self._keep(list(map(_is_entry, page.lines, self._rows)), otherwise=None)
            self._keep(self._numbers != cut_off, Skip.CUT_OFF)
            self._keep(list(map(bool, self._rows)), Skip.UNREADABLE)

    def _ends_cut_off(self, lines: list[str]) -> bool:
        """Whether the last line is unreadable, or has fewer fields than those before it."""
        before = zip(lines[-6:-1], self._rows[-6:-1], strict=True)
        usual = min((self._format.width(line) for line, row in before if row), default=0)
        return self._rows[-1] is None or self._format.width(lines[-1]) < usual

    def _read(self, read: Callable[[list[Any]], _Column], position: int) -> _Column:
        values = list(map(itemgetter(position), self._rows))
        try:
            return read(values)
        except AmbiguousError as error:
            at = next((at for at, value in enumerate(values) if error.text in str(value)), 0)
            raise InputError(f"{self._name}, line {self._numbers[at]}: {error}") from None

    def _keep(self, passes: ArrayLike, otherwise: Skip | None) -> NDArray[np.bool_]:
        kept = np.asarray(passes, dtype=np.bool_)
        if not kept.all():
            if otherwise:
                first = Skipped(0, self._name, int(self._numbers[kept.argmin()]))
                self._skipped.setdefault(otherwise, first).count += int((~kept).sum())
            self._rows = list(compress(self._rows, kept.tobytes()))
            self._numbers = self._numbers[kept]
        return kept


def _is_entry(line: str, row: Row | None) -> bool:
    """Whether a line is meant as one: not a header, a blank, a comment or an array's bracket."""
    if row is not None:
        return row is not NO_ENTRY
    line = line.strip()
    return line not in {"", "[", "]"} and not line.startswith(("#", "//", "```"))
