"""What a comparison finds: an entry for each policy, cheapest first. Reports are drawn from it."""

import math
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from whittlecdn.evaluation.bound import Bound
from whittlecdn.evaluation.cache_savings import CacheSavings
from whittlecdn.evaluation.client_speeds import ClientSpeed
from whittlecdn.evaluation.growth import Stability
from whittlecdn.evaluation.intervals import ci95
from whittlecdn.evaluation.simulation import Experiment, Simulation
from whittlecdn.scheduling.order import Order
from whittlecdn.scheduling.policies import Policy
from whittlecdn.workload.result import RESULT_VERSION


class Entry(BaseModel):
    """One policy's line. Times are always simulated. An unstable policy has no figures."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    stable: bool
    method: Literal["exact", "simulated"]
    cost: float | None = None
    ci95: float | None = None
    error: float | None = None
    """Of an exact cost: see `Solution.error`."""
    gap: float | None = None
    """How far the cost is above that of `Ranking.gap_to`, as a fraction.

    It is negative where a policy that knows sizes beats `optimal`, which does not.
    """
    gap_ci95: float | None = None
    mean_time: float | None = None
    p99_time: float | None = None
    largest_slowdown: float | None = None
    stability: Stability
    """If the run is too short to tell, `stable` is true and the figures are lower estimates."""
    mean_time_ci95: float | None = None
    p99_time_ci95: float | None = None
    policy: InstanceOf[Policy] = Field(exclude=True, repr=False)
    simulation: Simulation | None = Field(default=None, exclude=True, repr=False)

    @property
    def undecided(self) -> bool:
        return self.stability is Stability.UNDECIDED


class Ranking(BaseModel):
    """The policies of one experiment, side by side."""

    model_config = ConfigDict(frozen=True)

    version: int = RESULT_VERSION
    verdict: str
    """Two or three sentences: what to run, what it gains on a load balancer, and for whom."""
    recommended: str | None
    """The policy that the verdict is about: the cheapest that runs live."""
    client_speeds: list[ClientSpeed]
    """Its gain as clients get slower. Only for a trace without a client rate."""
    cache: CacheSavings | None = None
    """Only for a trace. Every time and cost is for misses, whatever a cache would save."""
    bound: Bound | None
    """None if even the bound's queues outgrow the simulator."""
    policies: dict[str, Entry]
    """Cheapest first."""
    gap_to: str | None
    """`optimal` if its cost is known, otherwise the cheapest policy that has settled, if any."""
    skipped: dict[str, str]
    """The policies that do not apply here, and why."""
    warnings: list[str]
    seed: int
    duration: float
    warmup: float
    replications: int
    order: Order
    guard: float
    delay: float
    experiment: InstanceOf[Experiment] = Field(exclude=True, repr=False)


def ranked(entries: dict[str, Entry]) -> tuple[dict[str, Entry], str | None]:
    """The entries, with their gaps; and the policy that those gaps are to.

    The cheapest come first, but a lower estimate comes after every cost that is known.
    """
    costs = {name: entry.cost for name, entry in entries.items() if entry.cost is not None}
    cheapest = min(costs, key=lambda name: (entries[name].undecided, costs[name]), default=None)
    gap_to = "optimal" if "optimal" in costs else cheapest
    if gap_to:
        entries = entries | {name: _with_gap(entries[name], entries[gap_to]) for name in costs}

    def place(name: str) -> tuple[bool, bool, bool, float]:
        entry = entries[name]
        unsure = entry.stability is not Stability.STABLE
        return unsure, (entry.gap or 0) >= 0, name != gap_to, costs.get(name, math.inf)

    return {name: entries[name] for name in sorted(entries, key=place)}, gap_to


def _with_gap(entry: Entry, best: Entry) -> Entry:
    assert entry.cost is not None and best.cost is not None
    if best.cost <= 0:
        return entry.model_copy(update={"gap": 0.0 if entry.cost == best.cost else None})
    spread = entry.ci95 or best.ci95
    if entry is best:
        spread = None
    elif entry.ci95 and best.ci95 and entry.simulation and best.simulation:
        # Both met the same requests, so most of their luck cancels.
        spread = ci95(np.subtract(entry.simulation.costs, best.simulation.costs))
    gap = entry.cost / best.cost - 1
    may_know_more = entry.policy.knows_sizes or (entry.policy.index and entry.ci95)
    if not (may_know_more or entry.undecided):
        # Such a policy beats the optimum only by the error of a cut-off or the luck of a run.
        gap = max(gap, 0.0)
    return entry.model_copy(update={"gap": gap, "gap_ci95": spread and spread / best.cost})
