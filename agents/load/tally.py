"""What a load generator has measured, and the result that it adds up to."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from whittlecdn.protocol.messages import Reading
from whittlecdn.scheduling.errors import listed
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.histogram import QUANTILE_ERROR, Histogram
from whittlecdn.workload.requests import Window
from whittlecdn.workload.result import BATCHES, FEWEST_FOR_P99, Measures, Result

_STUDENTS_T = 2.262
"""For a 95% interval from ten batches. Agents do not load scipy."""


class LiveResult(Result):
    """The result of a run on a live cluster."""

    speedup: float
    delay: float | None
    """The mean scenario seconds that a request spent being late or in transit, not queued."""
    interrupted: bool
    failure: str | None
    """Why the sender gave up, if it did."""


@dataclass(slots=True)
class FileTally:
    """One file type's counts, download times and readings of its queue's cost."""

    sent: int = 0
    done: int = 0
    refused: int = 0
    times: defaultdict[int, Histogram] = field(default_factory=lambda: defaultdict(Histogram))
    """By `batch_of` the request."""
    opening: tuple[str, Reading] | None = None
    """The queue's incarnation and its reading when measurement began."""
    closing: tuple[str, Reading] | None = None
    drained: tuple[str, Reading] | None = None
    """Once every request was answered, if the window runs `to_the_end`."""

    @property
    def cost(self) -> float | None:
        if self.closing is None:
            return None
        queue, last = self.closing
        cost, seconds = last.cost, last.clock
        if self.drained and self.drained[0] == queue:
            cost = self.drained[1].cost
        # If the queue restarted meanwhile, its totals began again, and only they can be used.
        if self.opening and self.opening[0] == queue:
            cost, seconds = cost - self.opening[1].cost, seconds - self.opening[1].clock
        return cost / seconds if seconds > 0 else None


def batch_of(arrived: float, window: Window, scenario: Scenario) -> int:
    """Which stretch of the measured time a request is of. A trace or a crowd is all one."""
    if window.to_the_end or scenario.episodes:
        return 0
    passed = (arrived - window.warmup) / (window.duration - window.warmup)
    return min(max(int(passed * BATCHES), 0), BATCHES - 1)


def restart_warning(tallies: Mapping[str, FileTally]) -> str | None:
    restarted = [
        file
        for file, tally in tallies.items()
        if tally.opening and tally.closing and tally.opening[0] != tally.closing[0]
    ]
    if not restarted:
        return None
    return f"The cost of {listed(restarted)} covers only the time since its queue was restarted."


def measures(tallies: Iterable[FileTally]) -> Measures:
    """The measures of these file types together."""
    tallies = list(tallies)
    costs = [tally.cost for tally in tallies]
    batches = [
        Histogram.merged(tally.times[batch] for tally in tallies if batch in tally.times)
        for batch in {batch for tally in tallies for batch in tally.times}
    ]
    times = Histogram.merged(batches)
    mean, p99 = times.mean, times.quantile(0.99)
    mean_ci95 = p99_ci95 = None
    if mean and p99 and len(batches) == BATCHES:
        mean_ci95 = _half_width(mean, [batch.mean or 0 for batch in batches])
        if times.count >= FEWEST_FOR_P99 * BATCHES:
            chance = _half_width(p99, [batch.quantile(0.99) or 0 for batch in batches])
            p99_ci95 = math.hypot(chance, p99 * QUANTILE_ERROR)
    return Measures(
        cost=None if None in costs else sum(filter(None, costs)),
        requests_sent=sum(tally.sent for tally in tallies),
        requests_done=sum(tally.done for tally in tallies),
        requests_refused=sum(tally.refused for tally in tallies),
        mean_time=mean,
        p99_time=p99,
        mean_time_ci95=mean_ci95,
        p99_time_ci95=p99_ci95,
    )


def _half_width(estimate: float, batches: list[float]) -> float:
    deviation = math.dist(batches, [estimate] * BATCHES)
    return _STUDENTS_T * deviation / math.sqrt(BATCHES * (BATCHES - 1))
