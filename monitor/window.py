"""Recent averages, as the difference between the running totals now and a while ago."""

import math
from collections import deque
from dataclasses import dataclass

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.workload.histogram import Histogram

WINDOW_S = 120
UTILISATION_WINDOW_S = 30
_MARK_INTERVAL_S = 5


@dataclass(frozen=True)
class Totals:
    """Running totals at one moment. Arrays follow the scenario's file types, or its servers."""

    wall_s: float
    clock: float
    cost: float
    arrivals: Floats
    timed: Floats
    total_time: Floats
    busy_time: Floats

    def __sub__(self, earlier: "Totals") -> "Totals":
        return Totals(**{key: value - getattr(earlier, key) for key, value in vars(self).items()})

    @property
    def mean_cost(self) -> float | None:
        return max(self.cost, 0) / self.clock if self.clock > 0 else None


class SlidingWindow:
    """Keeps the totals at intervals over the last `WINDOW_S`, with the download times between."""

    def __init__(self, start: Totals) -> None:
        self._latest = start
        self._marks = deque([(start, Histogram())], maxlen=WINDOW_S // _MARK_INTERVAL_S)
        """Totals at intervals, each with the download times from then until the next."""
        self.times = Histogram()
        """All in the window, as of the latest `advance`."""

    def add_time(self, time: float) -> None:
        self._marks[-1][1].add(time)

    def advance(self, totals: Totals) -> Totals:
        """Returns what has been added since the previous call."""
        step, self._latest = totals - self._latest, totals
        if totals.wall_s >= self._marks[-1][0].wall_s + _MARK_INTERVAL_S:
            self._marks.append((totals, Histogram()))
        self.times = Histogram.merged(times for _, times in self._marks)
        return step

    def recent(self, wall_s: float = math.inf) -> Totals:
        """What has been added within the window, or within its last `wall_s`."""
        since = self._latest.wall_s - wall_s
        return self._latest - next(mark for mark, _ in self._marks if mark.wall_s >= since)
