"""The formats with columns: W3C extended, and CSV or TSV."""

import csv
from collections.abc import Sequence
from itertools import pairwise, takewhile
from operator import itemgetter
from typing import Self

from whittlecdn.workload.logs.columns import (
    DEFAULTS,
    UNNAMED,
    Row,
    encodes_twice,
    joined_stamp,
    recognised,
)
from whittlecdn.workload.logs.formats import NO_ENTRY, Cells, Format
from whittlecdn.workload.logs.hints import ROLES, Hints
from whittlecdn.workload.logs.roles import FieldSample, resolved

_SEPARATORS = "\t,;| "
_MAX_TITLE_LINES = 30
_MAX_HEADER_LENGTH = 20_000


def _cells(line: str, separator: str) -> list[str]:
    """Line by line, so that one unclosed quote cannot swallow the entries after it."""
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return []
    return line.split(None if separator == " " else separator)


def _cut_quotes(cells: list[str]) -> int:
    """A sign of the wrong separator, such as the comma in a quoted user agent."""
    return sum(cell.count('"') % 2 for cell in cells)


def _names_fields(line: str) -> bool:
    return line.lstrip()[:8].lower() == "#fields:"


class _Columns:
    """Picks a row out of a line's cells, by the positions of the named columns."""

    def __init__(self, names: Sequence[str], lines: list[list[str]], hints: Hints) -> None:
        """`lines` are the cells of some lines, whose values help to tell the columns apart."""
        sample = FieldSample(names, [cells for cells in lines if len(cells) >= len(names)])
        found = resolved(sample, hints)
        self._names = sample.names
        self.fields = {role: self._names[at] for role, at in found.items()}
        self.encodes_twice = encodes_twice(names)
        self.needed = max(found.values()) + 1
        self._defaults = [DEFAULTS.get(role, "") for role in ROLES if role not in found]
        # The defaults are appended to each row's cells, where they count from the end.
        spare = iter(range(-len(self._defaults), 0))
        self._pick = itemgetter(*(found[role] if role in found else next(spare) for role in ROLES))

    def row(self, cells: list[str]) -> Row | None:
        if len(cells) < self.needed:
            return None
        time, date, method, path, status, size, source = self._pick(cells + self._defaults)
        if self.encodes_twice and "%" in path:
            path = path.replace("%25", "%")
        return joined_stamp(date, time) if date else time, method, path, status, size, source

    def named(self, cells: list[str]) -> Cells:
        return dict(zip(self._names, cells, strict=False))


class W3C(Format):
    """A `#Fields:` line names the columns, and a later one may change them."""

    name = "W3C extended"

    def __init__(self, directive: str, below: Sequence[str], hints: Hints) -> None:
        self._hints = hints
        self._names: list[str] = []
        self._follow(directive, below)

    @classmethod
    def find(cls, head: Sequence[str], hints: Hints) -> Self | None:
        for at, line in enumerate(head):
            if _names_fields(line):
                below = takewhile(lambda each: not _names_fields(each), head[at + 1 :])
                return cls(line, list(below), hints)
        return None

    def _follow(self, directive: str, below: Sequence[str] = ()) -> None:
        names = directive.partition(":")[2].split()
        if not names or names != self._names:
            self._names, self._width = names, len(names)
            entries = [self._split(line.strip(" ")) for line in below if line[:1] != "#"]
            self._columns = _Columns(names, entries, self._hints)
            self.fields = self._columns.fields

    def rows(self, lines: Sequence[str]) -> list[Row | None]:
        return list(map(self._row, lines))

    def _row(self, line: str) -> Row | None:
        line = line.strip(" ")
        if not line.startswith("#"):
            return self._columns.row(self._split(line, self._columns.needed))
        if _names_fields(line):
            self._follow(line)
        return NO_ENTRY

    def width(self, line: str) -> int:
        return len(self._split(line))

    def cells(self, line: str) -> Cells:
        values = self._split(line.strip(" "))
        # A line of another width may be from before the latest `#Fields:`.
        return self._columns.named(values) if len(values) == self._width else {}

    def _split(self, line: str, most: int = -1) -> list[str]:
        if "\t" in line:
            return line.split("\t", most)
        # Some servers quote cells that have spaces; IIS has none, and leaves clients' quotes in.
        words = line.split()
        return words if len(words) == self._width else _cells(line, " ")


class DelimitedTable(Format):
    """Separated values under a header, or without one if the hints number the columns."""

    def __init__(self, lines: Sequence[str], header_at: int, separator: str, hints: Hints) -> None:
        header, titles = lines[header_at], lines[:header_at]
        self.name = "TSV" if separator == "\t" else "CSV"
        self._separator = separator
        names = _cells(header, separator)
        self._width = len(names)
        self._not_entries = {*titles, header}
        time_at = recognised(names, hints).get("time")
        numbered = time_at is not None and hints.columns.get("time", "").isdecimal()
        if numbered and any(map(str.isdigit, names[time_at or 0])):  # A stamp, so no header.
            names = [f"{UNNAMED}{number + 1}" for number in range(len(names))]
            self._not_entries.remove(header)
        entries = [_cells(line, separator) for line in lines if line not in self._not_entries]
        self._columns = _Columns(names, entries, hints)
        self.fields = self._columns.fields

    @classmethod
    def find(cls, head: Sequence[str], hints: Hints) -> Self | None:
        """The header is the first of the lines that name the most roles."""
        filled = [line for line in head if line.strip()]
        if any(map(_names_fields, filled[:_MAX_TITLE_LINES])):
            return None
        most, best = 0, None
        for at, line in enumerate(filled[:_MAX_TITLE_LINES]):
            if line.lstrip().startswith("{"):  # JSON has commas and names too.
                continue
            splits = {mark: _cells(line[:_MAX_HEADER_LENGTH], mark) for mark in _SEPARATORS}
            for separator, names in sorted(splits.items(), key=lambda split: _cut_quotes(split[1])):
                roles = len(set(recognised(names, hints).values()))
                # Any sentence has spaces, and may well say "time" or "file".
                if roles > max(most, 2 if separator == " " else 0) and len(names) > 1:
                    most, best = roles, (at, separator)
        return cls(filled, *best, hints) if best else None

    def rows(self, lines: Sequence[str]) -> list[Row | None]:
        rows = list(map(self._row, lines))
        unclosed = [at for at, line in enumerate(lines) if '"' in line and line.count('"') % 2]
        for first, last in pairwise(unclosed):
            if self._is_one_entry(lines[first : last + 1]):
                rows[first] = self._row(" ".join(lines[first : last + 1]))
                rows[first + 1 : last + 1] = [NO_ENTRY] * (last - first)
        return rows

    def _is_one_entry(self, lines: Sequence[str]) -> bool:
        """Whether a quoted cell has line breaks in it, rather than two entries a stray quote."""
        fragments = all(self.width(line) < self._width for line in lines[1:])
        return fragments and self.width(" ".join(lines)) == self._width

    def _row(self, line: str) -> Row | None:
        if line in self._not_entries:
            return NO_ENTRY
        row = self._columns.row(_cells(line, self._separator))
        if (row is None or not row[0]) and not line.strip(f'{self._separator}" '):
            return NO_ENTRY
        return row

    def width(self, line: str) -> int:
        return len(_cells(line, self._separator))

    def cells(self, line: str) -> Cells:
        return self._columns.named(_cells(line, self._separator))
