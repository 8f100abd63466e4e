"""What a load generator has measured, and the result that it adds up to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from whittlecdn.protocol.messages import Reading
from whittlecdn.scheduling.errors import listed
from whittlecdn.workload.histogram import Histogram
from whittlecdn.workload.result import Measures, Result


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
    times: Histogram = field(default_factory=Histogram)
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
    times = Histogram.merged(tally.times for tally in tallies)
    return Measures(
        cost=None if None in costs else sum(filter(None, costs)),
        requests_sent=sum(tally.sent for tally in tallies),
        requests_done=sum(tally.done for tally in tallies),
        requests_refused=sum(tally.refused for tally in tallies),
        mean_time=times.mean,
        p99_time=times.quantile(0.99),
    )
