"""What replications measure, and its sum over them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from whittlecdn.evaluation.intervals import Moments, ci95
from whittlecdn.evaluation.simulator.model import Model
from whittlecdn.evaluation.simulator.recording import Recording
from whittlecdn.evaluation.simulator.replication import Replication
from whittlecdn.evaluation.simulator.state import FIRST_BUCKET
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.workload.histogram import BUCKETS_PER_E_FOLD, QUANTILE_ERROR
from whittlecdn.workload.records import RecordArray
from whittlecdn.workload.requests import Block, Window
from whittlecdn.workload.result import FEWEST_FOR_P99

SLICES = 100
"""The measured time is read in this many equal slices."""
_MOST_FILE_INTERVALS = 200
"""With more file types, reading their histograms apart would take longer than the run."""


class Timings(NamedTuple):
    """The download times of some requests."""

    totals: Floats
    """By file type, their sum."""
    histogram: Ints
    file_histograms: Ints

    @classmethod
    def of(cls, run: Replication) -> Self:
        """Those that are done so far, with no file type's own histogram if there are many."""
        state = run.state
        few = len(state.queues) <= _MOST_FILE_INTERVALS
        by_file = run.file_times()[: None if few else 0]
        return cls(state.queues["total_time"].copy(), state.times.copy(), by_file.copy())

    def since(self, earlier: Self) -> Self:
        return type(self)(
            self.totals - earlier.totals,
            self.histogram - earlier.histogram,
            self.file_histograms - earlier.file_histograms,
        )

    @property
    def counts(self) -> Ints:
        """Of all the requests, and then of each file type's. So are the other properties."""
        return np.append(self.histogram.sum(), self.file_histograms.sum(axis=1))

    @property
    def cell_widths(self) -> Ints:
        """In buckets, since the histograms of very many file types are coarser."""
        files, cells = self.file_histograms.shape
        return np.append(1, np.full(files, round(len(self.histogram) / cells)))

    @property
    def mean_and_p99(self) -> Floats:
        """Two rows, which are not a number where there is no request."""
        counts = self.counts
        totals = np.append(self.totals.sum(), self.totals)[: len(counts)]
        cells = np.append(_p99_cells(self.histogram), _p99_cells(self.file_histograms))
        p99 = np.exp((FIRST_BUCKET + (cells + 0.5) * self.cell_widths) / BUCKETS_PER_E_FOLD)
        return np.where(counts, [totals / np.maximum(counts, 1), p99], np.nan)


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
    batch_times: Moments
    """`Timings.mean_and_p99` of each replication, or of each of its batches."""
    size_counts: Floats
    size_slowdowns: Floats
    events: int
    records: list[RecordArray]
    """For each replication, if they are recorded."""

    def __iadd__(self, other: "Tally") -> "Tally":
        for field in fields(self):
            total = getattr(self, field.name)
            total += getattr(other, field.name)
            setattr(self, field.name, total)
        return self

    def download_times(self) -> Floats:
        """A row for all requests, and one for each file type: mean, p99, and their half-widths.

        An interval compares the batches with the estimate from all of them, and not with their own
        average, because a quantile of few requests is biased. Not a number where it is unknown.
        """
        whole = Timings(self.total_times, self.times, self.file_times)
        estimates, batches = whole.mean_and_p99, self.batch_times
        known = batches.total.shape[1]
        half_widths = np.full_like(estimates, np.nan)
        half_widths[:, :known] = batches.ci95(estimates[:, :known])
        half_widths[1] = np.hypot(half_widths[1], estimates[1] * whole.cell_widths * QUANTILE_ERROR)
        half_widths[1, whole.counts < FEWEST_FOR_P99 * batches.count] = np.nan
        return np.concatenate([estimates, half_widths]).T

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
    batches: int,
    recording: Recording | None = None,
) -> Tally:
    """Run one replication to its end. `reached` hears the time after each block."""
    run = Replication(model, window.warmup, random, recording=bool(recording))
    marks = np.linspace(window.warmup, window.duration, SLICES + 1)
    accrued: list[float] = []
    ends: list[tuple[Floats, Floats]] = []
    timings = [Timings.of(run)]
    backlogs = np.zeros((4, len(model.network.arrival_rates)))

    def read_marks(until: float) -> None:
        while (passed := len(accrued)) <= SLICES and (mark := marks[passed]) <= until:
            run.run_until(mark)
            accrued.append(run.accrued_costs(mark).sum())
            if passed:
                backlogs[(passed - 1) * 4 // SLICES] += run.lengths * (4 / SLICES)
            if 0 < passed < SLICES and passed * batches % SLICES == 0:
                timings.append(Timings.of(run))
            if passed in {0, SLICES}:
                ends.append((run.accrued_costs(mark), run.work_done(mark)))

    for block in blocks:
        if len(block.times):
            run.feed(block)
            read_marks(block.times[-1])
            run.run_until(block.times[-1])
            reached(block.times[-1])
            if recording:
                recording.add(block, run.take_finished())
    read_marks(math.inf)
    run.drain(window.duration)
    timings.append(Timings.of(run))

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
        batch_times=Moments.of(*(now.since(then).mean_and_p99 for then, now in pairwise(timings))),
        size_counts=state.size_classes["count"],
        size_slowdowns=state.size_classes["total_slowdown"],
        events=int(state.run["events"][0]),
        records=[recording.records(run.take_finished())] if recording else [],
    )


def _p99_cells(histograms: Ints) -> Ints:
    """For each row, the cell in which `Histogram.quantile` would find it."""
    below = histograms.cumsum(axis=-1)
    cells: Ints = (below >= 0.99 * below[..., -1:]).argmax(axis=-1)
    return cells
