"""What every format is."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from whittlecdn.workload.logs.columns import DEFAULTS, Row, joined_stamp
from whittlecdn.workload.logs.hints import ROLES

NO_ENTRY: Row = ()
"""The row of a header, a title or a comment, which is not counted as skipped."""
COLUMN = re.compile(r'(?:(\w{1,64}+)=)?("[^"\\]*+(?:\\.[^"\\]*+)*+"|\S++)')
"""A column of a line that spaces divide: a word or a quoted text, perhaps after `key=`."""

Cells = Mapping[str, object]
"""The value of each field in a line, in order."""


class Format(ABC):
    """Splits the lines of one kind of log into rows."""

    name: str
    fields: Mapping[str, str]
    """The name of the field that plays each role."""
    is_as_usual = False
    """Whether the format's name alone tells which fields those are."""
    doubt: str | None = None
    """Why the rows so far may be wrong."""

    @property
    def description(self) -> str:
        """The name, and the fields unless they go without saying."""
        fields = ", ".join(f"{role}={name}" for role, name in self.fields.items())
        printable = "".join(filter(str.isprintable, fields))
        return self.name if self.is_as_usual else f"{self.name} ({printable})"

    @abstractmethod
    def cells(self, line: str) -> Cells:
        """Empty if the line is not in this format."""

    @abstractmethod
    def width(self, line: str) -> int:
        """A count of the line's fields, which falls when it is cut off."""

    def rows(self, lines: Sequence[str]) -> Sequence[Row | None]:
        """One for each line; None if it is not in this format. Called with each page in turn.

        Formats replace this with something faster, at least for their usual fields.
        """
        return [self._row_of(cells) if cells else None for cells in map(self.cells, lines)]

    def field_name(self, hint: str) -> str:
        """What `cells` calls the field that a user means, if the format has other words for it."""
        return hint

    def _row_of(self, cells: Cells) -> Row:
        time, date, *others = (
            cells.get(self.fields[role]) if role in self.fields else DEFAULTS.get(role)
            for role in ROLES
        )
        return joined_stamp(date, time) if date else time, *others
