"""Time stamps in any usual spelling, as seconds since 1970."""

import re
import warnings
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo

from dateutil import parser, tz

from whittlecdn.scheduling.errors import InputError, InputWarning, quoted
from whittlecdn.workload.logs.hints import Hints

_LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
_LONGEST_STAMP = 80
_MAX_REMEMBERED_HOURS = 10_000

_NUMBER = re.compile(
    r"\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?|\d{1,3}(?:([,. '\xa0\u202f])\d{3}){2,}(?:[.,]\d+)?"
)
_TO_THE_SECOND = re.compile(r"(.*\d):([0-5]\d):([0-6]\d(?:[.,]\d+)?)(.*)")
_TO_THE_MINUTE = re.compile(r"(.*?\d):([0-5]\d)()(\D.*|)")
_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_COLON_BEFORE_HOUR = re.compile(r":(?=\d\d?$)")
_NAME_BEFORE_OFFSET = re.compile(r"(?:UTC|GMT)(?=[-+]\d)", re.IGNORECASE)
_ZONE_HOURS = {
    "UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
# A spreadsheet counts days from the end of 1899; these are 1970 and 2100.
_SPREADSHEET_DAYS = (25_569, 73_051)
_SPELLED_OUT = (19_700_101_000_000, 21_000_101_000_000)  # yyyymmddhhmmss


class Clock:
    """Reads the stamps of one file. `neighbours` gives nearby ones, to settle what is ambiguous."""

    def __init__(self, hints: Hints, neighbours: Callable[[], Iterable[object]]) -> None:
        self._hints = hints
        self._neighbours = neighbours
        self._day_first = hints.day_first
        self._counts_from_start = False
        self._seen_number = False
        self._hours: dict[tuple[str, str], float | None] = {}

    def seconds(self, stamp: object) -> float | None:
        """None if it is no stamp; InputError if it could be either of two."""
        try:
            if type(stamp) is str:
                seconds = self._from_text(stamp.strip(" \t\xa0'\"[]"))
            elif type(stamp) is float or type(stamp) is int:
                seconds = self._from_number(stamp)
            else:
                return None
        except InputError:
            raise
        except (ValueError, OverflowError):
            return None
        return seconds if seconds is not None and 0 <= seconds < _LATEST else None

    def _from_text(self, text: str) -> float | None:
        if len(text) > _LONGEST_STAMP:
            return None
        if ":" not in text and (number := _NUMBER.fullmatch(text)):
            ungrouped = text.replace(number[1], "") if number[1] else text
            return self._from_number(float(ungrouped.replace(",", ".")))
        if len(text) > 14 and (text[4] == "-" or text[8] == "T"):
            try:
                return self._placed(datetime.fromisoformat(text))
            except ValueError:
                pass
        parts = _TO_THE_SECOND.fullmatch(text) or _TO_THE_MINUTE.fullmatch(text)
        if parts is None:
            return None
        # The general parser is slow, so it sees each hour only once.
        up_to_hour, minute, second, zone = parts.groups()
        if (up_to_hour, zone) not in self._hours:
            if len(self._hours) >= _MAX_REMEMBERED_HOURS:
                self._hours.clear()
            self._hours[up_to_hour, zone] = self._start_of_hour(up_to_hour, zone)
        hour = self._hours[up_to_hour, zone]
        if hour is None:
            return None
        return hour + 60 * int(minute) + float(second.replace(",", ".") or 0)

    def _from_number(self, number: float) -> float | None:
        if (per_second := self._hints.units_per_second) is not None:
            if per_second < 1:  # Days, whose decimals rarely come out at a whole second.
                moment = round((number - _SPREADSHEET_DAYS[0]) / per_second, 3)
                return self._placed(datetime.fromtimestamp(moment, UTC).replace(tzinfo=None))
            return number / per_second
        if not self._seen_number:
            self._judge_first(number)
        if number < 1e11:
            # Among real dates, a small number is a blank that something filled with zero.
            return number if self._counts_from_start or number >= 1e8 else None
        if _SPELLED_OUT[0] <= number < _SPELLED_OUT[1]:
            return self._placed(datetime.strptime(f"{number:.0f}", "%Y%m%d%H%M%S"))
        return number / (1e3 if number < 1e14 else 1e6 if number < 1e17 else 1e9)

    def _judge_first(self, number: float) -> None:
        self._seen_number = True
        if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
            raise InputError(
                f"the time {number} could be a spreadsheet's days or plain seconds; "
                "say which with --field unit=days or --field unit=s"
            )
        lengths = [len(str(stamp).partition(".")[0]) for stamp in self._neighbours()]
        self._counts_from_start = number < 1e8 and 2 * sum(n < 9 for n in lengths) > len(lengths)
        if self._counts_from_start:
            message = "the times are no dates; read as seconds (--field unit=s, ms, us or ns)"
            warnings.warn(message, InputWarning, stacklevel=2)

    def _start_of_hour(self, up_to_hour: str, zone: str) -> float | None:
        text = _NUMERIC_DATE.sub(self._year_first, _COLON_BEFORE_HOUR.sub(" ", up_to_hour), count=1)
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
            return None
        # They differ if the stamp has no date, and the default filled one in.
        return self._placed(moment) if moment.date() == check.date() else None

    def _year_first(self, date: re.Match[str]) -> str:
        first, second, year = int(date[1]), int(date[3]), int(date[4])
        if self._day_first is None and first != second:
            self._day_first = self._find_day_first(date)
        day, month = (first, second) if self._day_first else (second, first)
        if year < 100:
            year += 2000 if year < 70 else 1900
        return f"{year}-{month:02}-{day:02}" if month <= 12 else "no such month"

    def _find_day_first(self, date: re.Match[str]) -> bool:
        nearby = (_NUMERIC_DATE.search(str(stamp)[:_LONGEST_STAMP]) for stamp in self._neighbours())
        for other in (date, *filter(None, nearby)):
            if max(int(other[1]), int(other[3])) > 12:
                return int(other[1]) > 12
        if date[2] == ".":  # Nobody who writes dots puts the month first.
            return True
        raise InputError(
            f"the date {quoted(date[0])} could have the day or the month first; "
            "say which with --field dates=day-first or --field dates=month-first"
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
