"""What a sweep finds: a row for each policy at each setting. Tables and plots are drawn from it."""

from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from whittlecdn.evaluation.growth import Stability
from whittlecdn.evaluation.simulation import Experiment, Outcome, Simulation
from whittlecdn.evaluation.sweeps.grid import Setting
from whittlecdn.scheduling.order import Order
from whittlecdn.workload.result import RESULT_VERSION, TIMES


class Metric(NamedTuple):
    """A figure that is measured with an interval: its two fields in a row, and its name."""

    field: str
    interval: str
    label: str
    unit: str = ""


METRICS = {
    "cost": Metric("cost", "ci95", "cost"),
    "mean": Metric("mean_time", "mean_time_ci95", "mean time", "s"),
    "p99": Metric("p99_time", "p99_time_ci95", "p99 time", "s"),
}


class SweepRow(BaseModel):
    """One policy at one setting. It has no figures if it is unstable, or was `skipped`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    load: float | None
    """Of the servers at a capacity of 1. None if the scenario does not tell."""
    delay: float
    client_rate: float | None
    """None for no limit, or if the file types' own rates differ."""
    capacity: float
    policy: str
    stability: Stability | None = None
    cost: float | None = None
    ci95: float | None = None
    mean_time: float | None = None
    mean_time_ci95: float | None = None
    p99_time: float | None = None
    p99_time_ci95: float | None = None
    largest_slowdown: float | None = None
    meets_target: bool | None = None
    duration: float | None = None
    skipped: str | None = None
    """Why the policy could not be run here."""

    @classmethod
    def of(cls, policy: str, setting: Setting, run: Experiment, outcome: Outcome | None) -> Self:
        """An `outcome` of None is that of a policy that is unstable without being run."""
        rates = {file.client_rate for file in run.scenario.files.values()}
        row = cls(
            load=setting.load,
            delay=run.delay,
            client_rate=rates.pop() if len(rates) == 1 else None,
            capacity=setting.capacity or 1,
            policy=policy,
        )
        if isinstance(outcome, Simulation) and outcome.stable:
            kept = {"stability", "cost", "ci95", *TIMES, "largest_slowdown", "duration"}
            return row.model_copy(update=outcome.model_dump(include=kept))
        if isinstance(outcome, Exception):
            return row.model_copy(update={"skipped": str(outcome)})
        return row.model_copy(update={"stability": Stability.UNSTABLE})

    def measured(self, metric: Metric) -> tuple[float | None, float | None]:
        """Its estimate, and half the width of its 95% interval."""
        return getattr(self, metric.field), getattr(self, metric.interval)


class Goal(BaseModel):
    """The most that one of the `METRICS` may be."""

    model_config = ConfigDict(frozen=True)

    metric: str
    limit: float

    def is_met_by(self, row: SweepRow) -> bool:
        """By the whole of its interval, so that luck does not pass a capacity that is too small."""
        value, half_width = row.measured(METRICS[self.metric])
        if value is None or row.stability is not Stability.STABLE:
            return False
        return value + (half_width or 0) <= self.limit

    def __str__(self) -> str:
        metric = METRICS[self.metric]
        return f"a {metric.label} of {self.limit:g} {metric.unit}".rstrip()


class Series(BaseModel):
    """The rows of a sweep, and what they have in common."""

    model_config = ConfigDict(frozen=True)

    version: int = RESULT_VERSION
    varied: list[str]
    """The settings that were given several values, from the one that has most."""
    rows: list[SweepRow]
    target: Goal | None
    searched: bool
    """Whether the capacities were chosen by a search for the least, and not given."""
    least_capacity: list[SweepRow]
    """With a target, a row for each policy at each load, delay and client rate.

    It is that of the least capacity that meets the target, or of the greatest if none does.
    """
    warnings: list[str]
    seed: int
    replications: int
    order: Order
    guard: float
    floor: float
    in_bytes: bool = Field(exclude=True, repr=False)
