"""What a user tells the reader, with `--field NAME=VALUE`, where detection cannot know."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Self, TypeVar
from zoneinfo import ZoneInfo

from whittlecdn.scheduling.errors import InputError, quoted, unknown

ROLES = ("time", "date", "method", "path", "status", "size", "source")
"""The source says whether a client made the request, or the CDN itself."""
ABSENT = "none"
"""Named as a role's field, says that the log has no such field."""

_DATE_ORDERS = {"day-first": True, "month-first": False}
UNITS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "days": 1 / 86_400}
_DECIMAL_MARKS = {"point": ".", "comma": ","}
_SETTINGS = ("format", "dates", "zone", "unit", "decimal", "duration", "duration_unit")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)

_Choice = TypeVar("_Choice")


@dataclass(frozen=True)
class Hints:
    """The parsed `--field` options."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """The name or number of the field that plays each role."""
    day_first: bool | None = None
    zone: tzinfo = UTC
    """Of the stamps that name none."""
    units_per_second: float | None = None
    """Of the stamps that are plain numbers."""
    decimal_mark: str | None = None
    duration: str | None = None
    """The name or number of the field that tells how long each download took."""
    duration_unit: str | None = None
    format: str | None = None
    """A server's format string, or the name of a known format."""

    @classmethod
    def parse(cls, options: Iterable[str]) -> Self:
        given: dict[str, str] = {}
        for option in options:
            name, _, value = (part.strip() for part in option.partition("="))
            name = name.replace("-", "_")
            if not value:
                raise InputError(f"--field {quoted(option)}: expected NAME=VALUE, as in size=bytes")
            if name.lower() not in ROLES + _SETTINGS:
                raise InputError(f"--field: {unknown('name', name, ROLES + _SETTINGS)}")
            if name.lower() in {"time", "path"} and value.lower() == ABSENT:
                raise InputError(f"--field {name}: a log cannot be read without its {name}")
            given[name.lower()] = value

        def choice(name: str, choices: Mapping[str, _Choice]) -> _Choice | None:
            if name in given and given[name].lower() not in choices:
                raise InputError(f"--field {name}: {unknown('value', given[name], choices)}")
            return choices.get(given.get(name, "").lower())

        return cls(
            columns={role: given[role] for role in ROLES if role in given},
            day_first=choice("dates", _DATE_ORDERS),
            zone=_zone(given.get("zone", "UTC")),
            units_per_second=choice("unit", UNITS_PER_SECOND),
            decimal_mark=choice("decimal", _DECIMAL_MARKS),
            duration=given.get("duration"),
            duration_unit=choice("duration_unit", {unit: unit for unit in UNITS_PER_SECOND}),
            format=given.get("format"),
        )


def _zone(name: str) -> tzinfo:
    if name.upper() in {"UTC", "GMT", "Z"}:
        return UTC
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--field zone: unknown time zone {quoted(name)}; "
            "expected a name such as Europe/Paris or an offset such as +02:00"
        ) from None
