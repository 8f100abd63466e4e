"""The same comparison under lighter and heavier traffic."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from whittlecdn.evaluation.growth import Stability
from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.workload.requests import Transformed, Workload
from whittlecdn.workload.synthetic import Synthetic

_LOADS = [0.3, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93]
_TRACE_FACTORS = [0.4, 0.6, 0.8, 1.0, 1.15, 1.3]
_MOST_REPLICATIONS = 2


@dataclass(frozen=True)
class Sweep:
    """Each policy's cost at a series of loads."""

    axis: str
    loads: list[float]
    given: float
    """Where on the axis the comparison itself stands."""
    costs: dict[str, list[float]]
    """Not a number where the policy is unstable."""


def sweep(base: Experiment, policies: dict[str, Policy], progress: Progress) -> Sweep:
    if base.replay:
        axis, loads, given = "work, relative to the trace's", _TRACE_FACTORS, 1.0
    else:
        axis, given = "load of the tightest set of file types", bottleneck(base.scenario).load
        loads = _LOADS if given else []
    costs: dict[str, list[float]] = {name: [] for name in policies}
    for number, load in enumerate(loads, start=1):
        experiment = _scaled(base, load / given)
        for name, policy in policies.items():
            costs[name].append(_cost(experiment, policy))
        progress(number / len(loads))
    return Sweep(axis, loads, given, costs)


def _scaled(base: Experiment, factor: float) -> Experiment:
    scenario, window = base.scenario.scaled(factor), base.window
    if base.replay:
        # A trace keeps its own timing, with every request larger or smaller.
        workload: Workload = Transformed(
            base.workload, lambda block: block._replace(sizes=block.sizes * factor)
        )
    else:
        workload = Synthetic(scenario)
        if factor > 1:  # No more requests than the comparison itself had.
            window = replace(
                window, duration=window.duration / factor, warmup=window.warmup / factor
            )
    replications = min(base.replications, _MOST_REPLICATIONS)
    return replace(
        base, scenario=scenario, workload=workload, window=window, replications=replications
    )


def _cost(experiment: Experiment, policy: Policy) -> float:
    with suppress(RunError):
        run = experiment.run(policy)
        if run.stability is Stability.STABLE:
            return run.cost
    return math.nan
