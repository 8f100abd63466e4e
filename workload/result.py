"""The result of serving a workload, live or simulated."""

import math
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from whittlecdn.scheduling.fields import format_version
from whittlecdn.scheduling.units import figure
from whittlecdn.workload.records import Records

RESULT_VERSION = 1
BATCHES = 10
"""A single run gets its intervals by comparing this many equal stretches of its measured time."""
FEWEST_FOR_P99 = 100
"""A replication or a batch with fewer requests says nothing of the slowest 1%."""
TIMES = ("mean_time", "p99_time", "mean_time_ci95", "p99_time_ci95")


class Measures(BaseModel):
    """Counts cover the whole run; cost and times leave out the warm-up. None: not measured."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    cost: float | None
    requests_sent: int
    requests_done: int
    requests_refused: int
    mean_time: float | None
    p99_time: float | None
    mean_time_ci95: float | None = None
    """Half the width of the 95% interval."""
    p99_time_ci95: float | None = None


class Result(Measures):
    """A run's measures, in all and by file type. Times are in the scenario's seconds."""

    version: Annotated[int, format_version(RESULT_VERSION)] = RESULT_VERSION
    policy: str
    seed: int
    duration: float
    warmup: float
    warnings: list[str] = []
    """Whatever makes the figures less than they seem, in plain words."""
    files: dict[str, Measures]
    records: InstanceOf[Records] | None = Field(default=None, exclude=True, repr=False)
    """Every request, if the run was asked to record them."""


def with_interval(value: float | None, half_width: float | None, digits: int = 5) -> str:
    """Such as "1.630 ± 0.034": both to the interval's second digit, but to `digits` at most."""
    if not (value and half_width and 1e-4 <= abs(value) < 1e12):
        return figure(value, digits) + (f" ± {figure(half_width, 2)}" if half_width else "")
    wanted, allowed = 1 - _magnitude(half_width), digits - 1 - _magnitude(value)
    decimals = max(min(wanted, allowed), 0)
    return f"{value:,.{decimals}f} ± {max(half_width, 10**-decimals):,.{decimals}f}"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))
