"""Time stamps in any usual spelling, as seconds since 1970."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import Any

import numpy as np
from dateutil import parser, tz

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputWarning
from whittlecdn.workload.logs.columns import AmbiguousError
from whittlecdn.workload.logs.hints import Hints

_LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
_LONGEST_STAMP = 80
_MAX_REMEMBERED_HOURS = 10_000

_NUMBER = re.compile(
    r"\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?|\d{1,3}(?:([,. '\xa0\u202f])\d{3}){2,}(?:[.,]\d+)?"
)
_ISO_START = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d")
_TO_THE_SECOND = re.compile(r"(.*\d):([0-5]\d):([0-6]\d(?:[.,]\d+)?)(.*)")
_TO_THE_MINUTE = re.compile(r"(.*?\d):([0-5]\d)()(\D.*|)")
_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_SHORTENED = re.compile(r"\d[.,]\d{1,5}E\+(?:09|1\d)|\d\d:\d\d[.,]\d")
_DAYS_THEN_HOUR = re.compile(r"(\d{5}) +(\d\d?)")
_MARK_BEFORE_HOUR = re.compile(r"(?::| @ )(?=\d\d?$)")
_NAME_BEFORE_OFFSET = re.compile(r"(?:UTC|GMT)(?=[-+]\d)", re.IGNORECASE)
_ON_THE_HOUR, _LAST_SECOND = np.array([list(b":00:00"), list(b":59:59")])
_SECONDS_PER_DIGIT = np.array([0, 600, 60, 0, 10, 1.0])
_ZONE_HOURS = {
    "UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 and 2100
_SPELLED_OUT = (19_700_101_000_000, 21_000_101_000_000)  # yyyymmddhhmmss


class StampParser:
    """Reads the stamps of one file, and remembers what it has learnt of their spelling."""

    def __init__(self, hints: Hints) -> None:
        self._hints = hints
        self._day_first = hints.day_first
        self._counts_from_start: bool | None = None
        self._hours: dict[tuple[str, str], float] = {}
        self._neighbours: Sequence[Any] = ()

    def times(self, stamps: Sequence[Any]) -> Floats:
        """NaN for what is no stamp."""
        if not stamps:
            return np.empty(0)
        self._neighbours = stamps
        if all(_SHORTENED.fullmatch(str(stamp)) for stamp in stamps):
            raise AmbiguousError(
                str(stamps[0]),
                "is a time that a spreadsheet has shortened; use the original log, or give the "
                "column a format that shows all of it and export it again",
            )
        try:
            times = self._all_alike(stamps)
        except (ValueError, TypeError, OverflowError):
            times = np.array(list(map(cache(self._seconds), stamps)))
        return np.where((times >= 0) & (times < _LATEST), times, np.nan)

    def _all_alike(self, stamps: Sequence[Any]) -> Floats:
        """Short cuts for a column that is spelt throughout like its first stamp; else raises."""
        first = str(stamps[0])[:_LONGEST_STAMP]
        if (parts := _TO_THE_SECOND.fullmatch(first)) and len(parts[3]) == 2:
            return self._by_the_hour(stamps, len(first), parts.end(1), parts.end(3))
        if _ISO_START.match(first):
            moments = list(map(datetime.fromisoformat, stamps))
            naive = self._hints.zone is UTC and not moments[0].tzinfo
            epoch = datetime(1970, 1, 1, tzinfo=None if naive else UTC)
            return np.array([(moment - epoch).total_seconds() for moment in moments])
        seconds: Floats = np.fromiter(map(float, stamps), float) / _per_second(float(first))
        if self._hints.units_per_second or not 1e8 <= seconds.min() <= seconds.max() < _LATEST:
            raise ValueError("not all since 1970")
        self._counts_from_start = bool(self._counts_from_start)
        return seconds

    def _by_the_hour(self, stamps: Sequence[str], width: int, start: int, end: int) -> Floats:
        """Stamps with `:MM:SS` from `start` to `end`. The rest is read only where it changes."""
        text = bytearray("\0".join(stamps) + "\0", "latin-1", "replace")
        grid = np.frombuffer(text, np.uint8).reshape(len(stamps), width + 1)
        clock = grid[:, start:end] - _ON_THE_HOUR
        if grid[:, -1].any() or (clock < 0).any() or (clock > _LAST_SECOND - _ON_THE_HOUR).any():
            raise ValueError("not all in one layout")
        grid[:, start:end] = 0
        changes = np.flatnonzero(np.r_[True, (grid[1:] != grid[:-1]).any(axis=1)])
        texts = (f"{stamps[at][:start]}:00:00{stamps[at][end:]}" for at in changes.tolist())
        hours = list(map(cache(self._seconds), texts))
        times: Floats = clock @ _SECONDS_PER_DIGIT
        times += np.repeat(hours, np.diff(changes, append=len(stamps)))
        return times

    def _seconds(self, stamp: str | float | None) -> float:
        try:
            if isinstance(stamp, str):
                return self._from_text(stamp.strip(" \t\xa0'\"[]"))
            return math.nan if stamp is None else self._from_number(stamp)
        except AmbiguousError:
            raise
        except (ValueError, OverflowError, OSError):
            return math.nan

    def _from_text(self, text: str) -> float:
        if len(text) > _LONGEST_STAMP:
            return math.nan
        if ":" not in text and (number := _NUMBER.fullmatch(text)):
            ungrouped = text.replace(number[1], "") if number[1] else text
            return self._from_number(float(ungrouped.replace(",", ".")))
        if _ISO_START.match(text):
            with suppress(ValueError):
                return self._placed(datetime.fromisoformat(text))
        parts = _TO_THE_SECOND.fullmatch(text) or _TO_THE_MINUTE.fullmatch(text)
        if parts is None:
            return math.nan
        # The general parser is slow, so it sees each hour only once.
        up_to_hour, minute, second, zone = parts.groups()
        if (up_to_hour, zone) not in self._hours:
            if len(self._hours) >= _MAX_REMEMBERED_HOURS:
                self._hours.clear()
            self._hours[up_to_hour, zone] = self._start_of_hour(up_to_hour, zone)
        seconds = 60 * int(minute) + float(second.replace(",", ".") or 0)
        return self._hours[up_to_hour, zone] + seconds

    def _from_number(self, number: float) -> float:
        if (per_second := self._hints.units_per_second) is not None:
            if per_second < 1:  # Days, whose decimals rarely come out at a whole second.
                since = timedelta(seconds=round(number / per_second, 3))
                return self._placed(_SPREADSHEET_EPOCH + since)
            return number / per_second
        if self._counts_from_start is None:
            self._judge_first(number)
        if number < 1e11:
            # Among real dates, a small number is a blank that something filled with zero.
            return number if self._counts_from_start or number >= 1e8 else math.nan
        if _SPELLED_OUT[0] <= number < _SPELLED_OUT[1]:
            return self._placed(datetime.strptime(f"{number:.0f}", "%Y%m%d%H%M%S"))
        return number / _per_second(number)

    def _judge_first(self, number: float) -> None:
        if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
            raise AmbiguousError(
                f"{number:.10g}",
                "could be a time in a spreadsheet's days or in seconds; "
                "say which with --field unit=days or --field unit=s",
            )
        lengths = [len(re.split("[.,]", str(stamp))[0]) for stamp in self._neighbours]
        self._counts_from_start = number < 1e8 and 2 * sum(n < 9 for n in lengths) > len(lengths)
        if self._counts_from_start:
            message = "the times are no dates; read as seconds (--field unit=s, ms, us or ns)"
            warnings.warn(message, InputWarning, stacklevel=2)

    def _start_of_hour(self, up_to_hour: str, zone: str) -> float:
        text = _NUMERIC_DATE.sub(self._year_first, _MARK_BEFORE_HOUR.sub(" ", up_to_hour), count=1)
        if days := _DAYS_THEN_HOUR.fullmatch(text):
            text = f"{_SPREADSHEET_EPOCH + timedelta(int(days[1])):%Y-%m-%d} {days[2]}"
        # dateutil reads GMT+2 as POSIX does, two hours west; people mean east.
        text += ":00:00" + _NAME_BEFORE_OFFSET.sub("", zone).upper()
        try:
            moment, check = (
                parser.parse(
                    text, default=default, yearfirst=text[:4].isdigit(), tzinfos=self._zone
                )
                for default in (datetime(2000, 1, 1), datetime(2000, 3, 3))
            )
        except (ValueError, OverflowError):
            return math.nan
        # They differ if the stamp has no date, and the default filled one in.
        return self._placed(moment) if moment.date() == check.date() else math.nan

    def _year_first(self, date: re.Match[str]) -> str:
        first, second, year = int(date[1]), int(date[3]), int(date[4])
        if self._day_first is None and first != second:
            self._day_first = self._find_day_first(date)
        day, month = (first, second) if self._day_first else (second, first)
        if year < 100:
            year += 2000 if year < 70 else 1900
        return f"{year}-{month:02}-{day:02}" if month <= 12 else "no such month"

    def _find_day_first(self, date: re.Match[str]) -> bool:
        nearby = (_NUMERIC_DATE.search(str(stamp)[:_LONGEST_STAMP]) for stamp in self._neighbours)
        for other in (date, *filter(None, nearby)):
            if max(int(other[1]), int(other[3])) > 12:
                return int(other[1]) > 12
        if date[2] == ".":  # Nobody who writes dots puts the month first.
            return True
        raise AmbiguousError(
            date[0],
            "could have the day or the month first; "
            "say which with --field dates=day-first or --field dates=month-first",
        )

    def _zone(self, name: str | None, offset: int | None) -> tzinfo | None:
        if offset is None and name in _ZONE_HOURS:
            offset = 3600 * _ZONE_HOURS[name]
        if offset is None and name and self._hints.zone is UTC:
            message = f"the time zone {name} is unknown or ambiguous; read as UTC (--field zone=…)"
            warnings.warn(message, InputWarning, stacklevel=2)
        return None if offset is None else tz.tzoffset(name, offset)

    def _placed(self, moment: datetime) -> float:
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._hints.zone)).timestamp()


def _per_second(count: float) -> float:
    """Seconds, milli-, micro- or nanoseconds since 1970: only one makes it a date of our times."""
    return 1 if count < 1e11 else 1e3 if count < 1e14 else 1e6 if count < 1e17 else 1e9
