"""Simulated costs that give a live run's cost its meaning.

The process that hosts the run imports this module, so the simulator is imported only when called.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from whittlecdn.agents.load.plan import Plan
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.requests import expected_requests

BASELINES = ("whittle", "max-weight", "least-conn")
_MOST_REQUESTS = 1_000_000
"""Of all the simulated runs of one policy together, so that they take seconds."""
_FEWEST_RUNS, _MOST_RUNS = 20, 400


@dataclass(frozen=True)
class PolicyCosts:
    """What the model says of one policy."""

    policy: str
    same_requests: float
    long_run: float | None
    """None if the traffic is not steady, the policy is unstable, or it would take too long."""


@dataclass(frozen=True)
class Spread:
    """How the cost of equally long runs varies with the seed."""

    runs: int
    low: float
    high: float
    """Nine runs in ten cost between these two."""
    cheaper: float
    """The fraction of the runs that cost less than this run's requests do."""


@dataclass(frozen=True)
class Reference:
    """The run's own policy comes first, and the spread is of that one."""

    costs: list[PolicyCosts]
    spread: Spread | None


def is_quick_to_simulate(plan: Plan) -> bool:
    requests = expected_requests(plan.workload, plan.window)
    return math.isfinite(plan.window.duration) and requests <= _MOST_REQUESTS


def reference_for(
    scenario: Scenario, policy: Policy, discipline: Discipline, plan: Plan
) -> Reference:
    """Simulate the plan's own requests under `policy` and the baselines."""
    from whittlecdn.evaluation.prediction import predicted_cost
    from whittlecdn.evaluation.simulation import Experiment

    scenario = scenario.with_client_rate(None)  # Modelled agents ignore them.
    same = Experiment(scenario, plan.workload, plan.window, plan.seed, 1, discipline, delay=0)

    def long_run(each: Policy) -> float | None:
        order, guard = discipline.order, discipline.guard
        return predicted_cost(scenario, each, order, guard) if same.steady else None

    costs = [
        PolicyCosts(each.name, same.run(each).cost, long_run(each))
        for each in [policy, *(POLICIES[name] for name in BASELINES if name != policy.name)]
    ]
    requests = expected_requests(plan.workload, plan.window)
    runs = min(int(_MOST_REQUESTS / max(requests, 1)), _MOST_RUNS)
    if same.replay or runs < _FEWEST_RUNS:
        return Reference(costs, None)
    own, *others = replace(same, replications=runs + 1).run(policy).costs
    low, high = np.quantile(others, [0.05, 0.95]).tolist()
    return Reference(costs, Spread(runs, low, high, float(np.mean(np.less(others, own)))))
