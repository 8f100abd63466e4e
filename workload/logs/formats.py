"""The formats that need no field names (Common Log Format, Squid), and what every format is."""

import re
from collections.abc import Mapping, Sequence
from typing import Protocol

from whittlecdn.workload.logs.columns import Row

NO_ENTRY: Row = ()
"""The row of a header, a title or a comment, which is not counted as skipped."""
UNNAMED = "extra"
"""The fields after the size in Common Log Format are called extra1, extra2 and so on."""

Cells = Sequence[tuple[str, object]]
"""The name and value of each field in a line."""


class Format(Protocol):
    """Splits the lines of one kind of log into rows."""

    name: str

    @property
    def fields(self) -> Mapping[str, str] | None:
        """The field that plays each role, in a format that names them."""

    def rows(self, lines: Sequence[str]) -> Sequence[Row | None]:
        """One for each line; None if it is not in this format. Called with each page in turn."""

    def width(self, line: str) -> int:
        """A count of the line's fields, which falls when it is cut off."""

    def cells(self, line: str) -> Cells:
        """Slower than `rows`. It may leave out the fields that are in the line's row."""


class Common:
    """`[stamp] "request" status size`, whatever stands before, between and after."""

    name = "Common Log Format"
    fields = None

    # Atomic groups and possessive repeats keep the time linear in the length of any line.
    _STAMP = r"""(?>(?:[^\[]*+\[)+?
        ([^\[\]:]{6,30}+:\d\d:\d\d[^\[\]]{0,30}+ | \d{10}[\d.]{0,10}+) \])"""
    _QUOTED_TEXT = r'[^"]*+(?:"[^"]*+)*?'
    _OUTCOME = r'"\s++"?(\d{3})"?\s++"?([^\s"\\]++)'
    _ENTRY = re.compile(
        rf'{_STAMP} (?>{_QUOTED_TEXT}"([A-Za-z]++)\s) ({_QUOTED_TEXT}) {_OUTCOME}', re.VERBOSE
    )
    # Servers log what scanners send, which often is no request line at all.
    _JUNK_REQUEST = re.compile(rf'{_STAMP} [^"]*+"() ({_QUOTED_TEXT}) {_OUTCOME}', re.VERBOSE)

    _EXTRA = re.compile(r'(?:(\w{1,64}+)=)?("[^"]*+"|\S++)')

    def rows(self, lines: Sequence[str]) -> list[Row | None]:
        entry, junk = self._ENTRY.match, self._JUNK_REQUEST.match
        return [(match := entry(line) or junk(line)) and match.groups() for line in lines]

    def width(self, line: str) -> int:
        return min(line.count('"'), 3)

    def cells(self, line: str) -> Cells:
        match = self._ENTRY.match(line)
        extras = self._EXTRA.findall(line[match.end() :].removeprefix('"')) if match else []
        return [
            (key or f"{UNNAMED}{number}", value.strip('"'))
            for number, (key, value) in enumerate(extras, start=1)
        ]


class Squid:
    """`stamp elapsed client result/status size method URL …`"""

    name = "Squid"
    fields = None

    _SYSLOG_PREFIX = r"(?>.{0,200}?: )??"
    _ENTRY = re.compile(
        _SYSLOG_PREFIX + r"\s*+(\d{9,10}[.,]?\d*+)\s++(-?\d++)\s++\S++"
        r"\s++\w++/(\d{3})\s++(\S++)\s++(\S++)\s++(\S++)"
    )

    def rows(self, lines: Sequence[str]) -> list[Row | None]:
        return [match and match.group(1, 5, 6, 3, 4) for match in map(self._ENTRY.match, lines)]

    def width(self, line: str) -> int:
        match = self._ENTRY.match(line)
        return min(len(line[match.end() :].split()), 1) if match else 0

    def cells(self, line: str) -> Cells:
        match = self._ENTRY.match(line)
        return [("elapsed_ms", match[2])] if match else []
