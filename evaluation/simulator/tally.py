"""What replications measure, and its sum over them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields

import numpy as np

from whittlecdn.evaluation.intervals import Moments, ci95
from whittlecdn.evaluation.simulator.model import Model
from whittlecdn.evaluation.simulator.replication import Replication
from whittlecdn.evaluation.simulator.state import FIRST_BUCKET
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.workload.histogram import BUCKETS_PER_E_FOLD
from whittlecdn.workload.requests import Block, Window

SLICES = 100
"""The measured time is read in this many equal slices."""


@dataclass
class Tally:
    """The measurements of one or more replications. Every field is a sum, so that tallies add."""

    curves: list[Floats]
    """For each replication, the average total cost over each slice."""
    costs: Floats
    """By file type, the average cost."""
    backlogs: Floats
    """By quarter of the measured time and by file type, the average length."""
    rises: Moments
    """By file type, how far that length rose from the second quarter to the last."""
    utilisation: Floats
    sent: Ints
    unfinished: Ints
    total_times: Floats
    times: Ints
    file_times: Ints
    size_counts: Floats
    size_slowdowns: Floats
    events: int

    def __iadd__(self, other: "Tally") -> "Tally":
        for field in fields(self):
            total = getattr(self, field.name)
            total += getattr(other, field.name)
            setattr(self, field.name, total)
        return self

    def slowdown_of_largest(self, fraction: float) -> float | None:
        counts, slowdowns = self.size_counts[::-1], self.size_slowdowns[::-1]
        if not (wanted := fraction * counts.sum()):
            return None
        taken = np.clip(wanted - (counts.cumsum() - counts), 0, counts)
        return float(taken @ (slowdowns / np.maximum(counts, 1)) / wanted)

    def still_rising(self) -> bool:
        """Whether the cost of the first quarter is below that of the rest, far beyond chance."""
        first, rest = np.split(np.array(self.curves), [SLICES // 4], axis=1)
        rises = rest.mean(axis=1) - first.mean(axis=1)
        spread = ci95(rises)
        return spread is not None and bool(rises.mean() > 3 * spread)


def measure(
    model: Model,
    blocks: Iterable[Block],
    window: Window,
    random: int,
    reached: Callable[[float], None],
) -> Tally:
    """Run one replication to its end. `reached` hears the time after each block."""
    run = Replication(model, window.warmup, random)
    marks = np.linspace(window.warmup, window.duration, SLICES + 1)
    accrued: list[float] = []
    ends: list[tuple[Floats, Floats]] = []
    backlogs = np.zeros((4, len(model.network.arrival_rates)))

    def read_marks(until: float) -> None:
        while (passed := len(accrued)) <= SLICES and (mark := marks[passed]) <= until:
            run.run_until(mark)
            accrued.append(run.accrued_costs(mark).sum())
            if passed:
                backlogs[(passed - 1) * 4 // SLICES] += run.lengths * (4 / SLICES)
            if passed in {0, SLICES}:
                ends.append((run.accrued_costs(mark), run.work_done(mark)))

    for block in blocks:
        if len(block.times):
            run.feed(block)
            read_marks(block.times[-1])
            run.run_until(block.times[-1])
            reached(block.times[-1])
    read_marks(math.inf)
    run.drain(window.duration)

    span = window.duration - window.warmup
    (first_costs, first_work), (last_costs, last_work) = ends
    state = run.state
    if window.to_the_end:
        last_costs = run.accrued_costs(np.maximum(state.queues["since"], window.duration))
        accrued[-1] = last_costs.sum()
    return Tally(
        curves=[np.diff(accrued) * (SLICES / span)],
        costs=(last_costs - first_costs) / span,
        backlogs=backlogs,
        rises=Moments.of(backlogs[3] - backlogs[1]),
        utilisation=(last_work - first_work) / (span * model.network.server_rates),
        sent=state.queues["sent"],
        unfinished=run.lengths,
        total_times=state.queues["total_time"],
        times=state.times,
        file_times=run.file_times(),
        size_counts=state.size_classes["count"],
        size_slowdowns=state.size_classes["total_slowdown"],
        events=int(state.run["events"][0]),
    )


def quantiles(histograms: Ints, fraction: float, buckets_per_cell: int = 1) -> Floats:
    """`Histogram.quantile` of each row."""
    below = histograms.cumsum(axis=-1)
    cells = (below >= fraction * below[..., -1:]).argmax(axis=-1)
    times: Floats = np.exp((FIRST_BUCKET + (cells + 0.5) * buckets_per_cell) / BUCKETS_PER_E_FOLD)
    return times
