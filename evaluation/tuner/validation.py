"""Holding tables to the policies that they must beat, and what to run when they do not."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from whittlecdn.evaluation.growth import Stability
from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.intervals import ci95
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.evaluation.solution import solve
from whittlecdn.evaluation.tuner.runs import settles
from whittlecdn.evaluation.tuner.tables import imitation
from whittlecdn.scheduling.errors import NotSolvableError
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.tuned import TunedTables

BASELINES = ("whittle", "max-weight")
PRECISION = 2e-3
"""A cost counts as exact if its cut-offs can hide no more than this fraction of it."""

_SMALLEST_GAIN = 5e-4
_IMITATED_LENGTHS = (32, 128, 512, 2048, 8192)
_MOST_IMITATED_ENTRIES = 5_000_000
_FAITHFUL = 1e-3

Costs = list[float]
"""A policy's exact cost alone, or its cost in each replication of one experiment."""
Judge = Callable[[Policy], Costs | None]
"""None stands for unstable."""


@dataclass(frozen=True)
class Verdict:
    """The tables to use, with their costs and those of the baselines."""

    tables: TunedTables
    costs: Costs
    baselines: dict[str, Costs | None]
    imitates: str | None
    """The baseline that the tables copy, if tuning did not beat it."""


def validate(tables: TunedTables, scenario: Scenario, judge: Judge, progress: Progress) -> Verdict:
    baselines = {}
    for number, name in enumerate(BASELINES, start=1):
        baselines[name] = judge(POLICIES[name])
        progress(number / (len(BASELINES) + 1))
    stable = {name: costs for name, costs in baselines.items() if costs}
    if not stable:
        raise NotSolvableError("the load is too near 1 to tell the policies apart")
    rival = min(stable, key=lambda name: np.mean(stable[name]))
    costs = judge(tables.policy(scenario))
    if costs and _beats(costs, stable[rival]):
        return Verdict(tables, costs, baselines, imitates=None)

    # A copy, not the baseline itself: `whittle` can starve a queue once the traffic has moved.
    replicas = sum(len(file.servers) for file in scenario.files.values())
    for length in _IMITATED_LENGTHS:
        if length * replicas > _MOST_IMITATED_ENTRIES:
            break
        tables = imitation(scenario, POLICIES[rival], length)
        costs = judge(tables.policy(scenario))
        if costs and _matches(costs, stable[rival]):
            return Verdict(tables, costs, baselines, imitates=rival)
    raise NotSolvableError(f"no table does as well as {rival} here; use --policy {rival}")


def exact_judge(scenario: Scenario, most_states: int) -> Judge:
    def judge(policy: Policy) -> Costs | None:
        found = solve(scenario, policy, most_states=most_states)
        if found.cost is None:
            return None
        if (found.error or 0) > PRECISION * abs(found.cost):
            raise NotSolvableError(f"the queues of {policy.name} outgrow the chain")
        return [found.cost]

    return judge


class SimulatedJudge:
    """A `Judge` that simulates every policy on the same requests."""

    def __init__(self, experiment: Experiment) -> None:
        self._run = cache(partial(experiment.run, probing=True))
        self._long_enough = settles(experiment)

    @property
    def settled(self) -> bool:
        """Whether the runs were long enough to tell how each baseline does."""
        return self._long_enough and all(
            self._run(POLICIES[name]).stability is not Stability.UNDECIDED for name in BASELINES
        )

    def __call__(self, policy: Policy) -> Costs | None:
        run = self._run(policy)
        # Tables that are still filling where the baselines have settled only seem cheap.
        lagging = run.stability is Stability.UNDECIDED and self.settled
        return run.costs if run.stable and not lagging else None


def _matches(costs: Costs, rival: Costs) -> bool:
    """In every replication, since a copy that differs can come out ahead by luck."""
    return bool(np.allclose(costs, rival, rtol=_FAITHFUL, atol=0))


def _beats(costs: Costs, rival: Costs) -> bool:
    """Whether the gain is beyond the error of an exact cost and the noise of a simulated one."""
    gains = np.subtract(rival, costs)
    return bool(gains.mean() > max(ci95(gains) or 0, _SMALLEST_GAIN * abs(np.mean(rival))))
