"""A log's traffic minute by minute: its busiest hour, and how far it is from a steady stream."""

import math
from typing import NamedTuple

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError

MAX_DAYS = 4_000
"""With requests in them. Each takes 23 kB, however many requests it has."""

_MINUTES_PER_DAY = 1440
_FEWEST_MINUTES_TO_COMPARE = 10


class Hour(NamedTuple):
    """An hour of a log, and its bytes per second."""

    start: float
    """Seconds since 1970."""
    byte_rate: float


class Timeline:
    """Counts requests and bytes by minute."""

    def __init__(self) -> None:
        self._days: dict[int, Floats] = {}
        """Each a row of requests over a row of bytes, with a column for every minute."""
        self.start, self.end = math.inf, -math.inf
        """Whole seconds that enclose every request."""

    def add(self, times: Floats, sizes: Floats) -> None:
        self.start = min(self.start, math.floor(times.min()))
        self.end = max(self.end, math.floor(times.max()) + 1)
        days, minutes = np.divmod((times // 60).astype(np.int64), _MINUTES_PER_DAY)
        for day in np.unique(days).tolist():
            if day not in self._days:
                if len(self._days) == MAX_DAYS:
                    raise InputError(f"the logs cover more than the limit of {MAX_DAYS:,} days")
                self._days[day] = np.zeros((2, _MINUTES_PER_DAY))
            on_day = days == day
            np.add.at(self._days[day][0], minutes[on_day], 1.0)
            np.add.at(self._days[day][1], minutes[on_day], sizes[on_day])

    @property
    def span(self) -> float:
        return self.end - self.start

    def busiest_hour(self) -> Hour:
        """The sixty minutes in a row with the most bytes; all of a log that is shorter."""
        if self.span <= 3600:
            return Hour(self.start, sum(day[1].sum() for day in self._days.values()) / self.span)
        busiest = Hour(self.start, 0)
        for day in sorted(self._days):
            sent = np.convolve(self._running_into_next(day, 59)[1], np.ones(60), "valid")
            if sent.max() / 3600 > busiest.byte_rate:
                start = 60.0 * (day * _MINUTES_PER_DAY + int(sent.argmax()))
                busiest = Hour(max(start, self.start), float(sent.max()) / 3600)
        return busiest

    def burstiness(self) -> float | None:
        """The Allan factor of requests per minute: 1 for Poisson arrivals, more for bursts.

        It compares each minute with the next only, so a slow daily swing does not count as bursts.
        """
        first, last = math.ceil(self.start / 60), math.floor(self.end / 60) - 1
        squared_steps = requests = 0.0
        for day in self._days.keys() | {day - 1 for day in self._days}:
            counts = self._running_into_next(day, 1)[0]
            minutes = day * _MINUTES_PER_DAY + np.arange(_MINUTES_PER_DAY + 1)
            counts = counts[(first <= minutes) & (minutes <= last)]
            squared_steps += float((np.diff(counts) ** 2).sum())
            requests += float((counts[1:] + counts[:-1]).sum())
        enough = requests and last - first + 1 >= _FEWEST_MINUTES_TO_COMPARE
        return squared_steps / requests if enough else None

    def _running_into_next(self, day: int, minutes: int) -> Floats:
        empty = np.zeros((2, _MINUTES_PER_DAY))
        return np.hstack([self._days.get(day, empty), self._days.get(day + 1, empty)[:, :minutes]])
