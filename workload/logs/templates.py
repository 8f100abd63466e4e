"""The formats that a format string describes: servers' defaults, and the user's own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Self

from whittlecdn.scheduling.errors import InputError, quoted, unknown
from whittlecdn.workload.logs import format_strings
from whittlecdn.workload.logs.columns import UNNAMED, Row
from whittlecdn.workload.logs.format_strings import Variable
from whittlecdn.workload.logs.formats import COLUMN, Cells, Format
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.known_formats import DETECTED, NAMED, KnownFormat
from whittlecdn.workload.logs.patterns import compiled
from whittlecdn.workload.logs.roles import FieldSample, resolved
from whittlecdn.workload.logs.sources import NotALogError

_ROW = ("time", "method", "path", "status", "size")


class Template(Format):
    """Lines that one pattern splits. Its variables are found by name, as a table's columns are."""

    def __init__(self, known: KnownFormat, head: Sequence[str], hints: Hints) -> None:
        self.name = known.name
        self._pattern, variables = _pattern_of(known)
        self._names = _unique([variable.name for variable in variables])
        entries = list(filter(None, map(self._pattern.match, head)))
        self._aliases = {v.spelling: name for v, name in zip(variables, self._names, strict=True)}
        self._aliases |= self._names_by_column(entries[0])
        self._first_extra = len(COLUMN.findall(entries[0][0])) + 1

        sample = FieldSample.of(list(map(self._cells, entries)))
        named = {role: self.field_name(hint) for role, hint in hints.columns.items()}
        found = resolved(sample, replace(hints, columns=named))
        self.fields = {role: sample.names[at] for role, at in found.items()}
        self.is_as_usual = not hints.columns
        is_plain = tuple(found) == _ROW and max(found.values()) < len(variables)
        self._groups = [at + 1 for at in found.values()] if is_plain else None

    @classmethod
    def find(cls, head: Sequence[str], hints: Hints) -> Self | None:
        """The server's default format that the most lines have."""
        counts = {known: _count(known, head) for known in DETECTED.values()}
        best = max(counts, key=counts.__getitem__)
        return cls(best, head, hints) if counts[best] else None

    @classmethod
    def given(cls, text: str, head: Sequence[str], hints: Hints) -> Self:
        """The format that the user has named, or spelt out."""
        known = NAMED.get(text.lower(), KnownFormat("the given format", text))
        if not _count(known, head):
            line = next((line for line in head if line.strip()), "")
            raise NotALogError(
                f"no line has the format of --field format; {_mismatch(known, line)}"
            )
        return cls(known, head, hints)

    def rows(self, lines: Sequence[str]) -> Sequence[Row | None]:
        if self._groups is None:
            return super().rows(lines)
        time, method, path, status, size = self._groups
        entries = map(self._pattern.match, lines)
        return [entry and entry.group(time, method, path, status, size) for entry in entries]

    def width(self, line: str) -> int:
        entry = self._pattern.match(line)
        return bool(entry and line[entry.end() :].strip())

    def cells(self, line: str) -> Cells:
        entry = self._pattern.match(line)
        return self._cells(entry) if entry else {}

    def field_name(self, hint: str) -> str:
        return self._aliases.get(hint, UNNAMED + hint if hint.isdecimal() else hint)

    def _cells(self, entry: re.Match[str]) -> Cells:
        extras = enumerate(COLUMN.findall(entry.string, entry.end()), start=self._first_extra)
        return dict(zip(self._names, entry.groups(), strict=True)) | {
            f"{UNNAMED}{number}": value.strip('"') for number, (_, value) in extras
        }

    def _names_by_column(self, entry: re.Match[str]) -> dict[str, str]:
        """Columns are counted by their spaces. One with several variables stands for the last."""
        return {
            str(number): name
            for number, column in enumerate(COLUMN.finditer(entry[0]), start=1)
            for group, name in enumerate(self._names, start=1)
            if entry.start(group) < column.end() and column.start() < entry.end(group)
        }


@cache
def _pattern_of(known: KnownFormat) -> tuple[re.Pattern[str], list[Variable]]:
    parts = format_strings.parse(known.format)
    if all(isinstance(part, str) for part in parts):
        raise InputError(
            f"--field format: {unknown('format', known.format, NAMED)}, or a format string such "
            "as '$time_iso8601 $request_uri $bytes_sent'. In a shell, put that in single quotes"
        )
    return compiled(parts, exact=known not in DETECTED.values())


def _count(known: KnownFormat, lines: Sequence[str]) -> int:
    pattern, _ = _pattern_of(known)
    return sum(1 for line in lines if pattern.match(line))


def _unique(names: list[str]) -> list[str]:
    return [f"{name} {at + 1}" if name in names[:at] else name for at, name in enumerate(names)]


def _mismatch(known: KnownFormat, line: str) -> str:
    """Where the line stops fitting the format."""
    parts = format_strings.parse(known.format)
    for count in range(len(parts), 0, -1):
        pattern, variables = compiled(parts[:count], exact=False)
        if variables and (start := pattern.match(line)):
            rest = line[start.end() :].strip()
            return f"after {variables[-1].spelling} the first " + (
                f"goes on with {quoted(rest)}" if rest else "ends"
            )
    return f"the first is {quoted(line)}"
