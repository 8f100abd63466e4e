"""`solve`: the exact long-run average cost of a policy, where there is a way to it."""

import math

from pydantic import BaseModel, ConfigDict

from whittlecdn.evaluation.exact.cutoffs import MAX_STATES, NotSolvableError, Unstable, settle
from whittlecdn.evaluation.exact.formulas import (
    MOST_FAIR_FILE_TYPES,
    fair_mean_lengths,
    geometric_cost,
    static_loads,
)
from whittlecdn.evaluation.inputs import (
    PolicyLike,
    Progress,
    ScenarioLike,
    as_policy,
    as_scenario,
    quietly,
)
from whittlecdn.scheduling.errors import listed
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.workload.result import RESULT_VERSION


class Solution(BaseModel):
    """The result of `solve`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: int = RESULT_VERSION
    policy: str
    stable: bool
    cost: float | None
    """None if unstable."""
    error: float | None = None
    """An estimate, on the high side, of how far cutting the queues off moved the cost."""
    method: str
    """How the cost was found, or why there is none."""
    cutoffs: dict[str, int] = {}
    file_costs: dict[str, float] = {}


def solve(
    scenario: ScenarioLike,
    policy: PolicyLike = "whittle",
    *,
    most_states: int = MAX_STATES,
    progress: Progress = quietly,
) -> Solution:
    """The exact cost with first-come queues. Raises `InputError` where only `simulate` can tell."""
    scenario = as_scenario(scenario)
    policy = as_policy(policy, scenario)
    if not (tightest := bottleneck(scenario)).stable:
        return _unstable(policy, f"no policy can keep up: {tightest}")
    if reason := outside_the_model(scenario) or _not_markov(scenario, policy):
        raise NotSolvableError(f"there is no exact solution: {reason}; use `simulate`")
    if not scenario.total_arrival_rate():
        costs = [file.cost(0) for file in scenario.files.values()]
        return _closed_form(scenario, policy, costs, "the cost of empty queues")
    if policy.rule is Rule.BALANCED_FAIR:
        return _balanced_fair(scenario, policy)
    if policy.rule is Rule.SPLIT and not policy.busy_only:
        return _static_split(scenario, policy)

    settled = settle(scenario, policy, most_states, progress=progress)
    names = list(scenario.files)
    if isinstance(settled, Unstable):
        growing = listed([names[file] for file in settled.files])
        return _unstable(policy, f"the queue of {growing} fills up to any cut-off")
    way = "policy iteration on a" if policy.rule is Rule.OPTIMAL else "the stationary law of a"
    return Solution(
        policy=policy.name,
        stable=True,
        cost=settled.cost,
        error=float(settled.errors.sum()),
        method=f"{way} chain of {settled.law.size:,} states",
        cutoffs=dict(zip(names, settled.chain.cutoffs.tolist(), strict=True)),
        file_costs=dict(zip(names, settled.file_costs.tolist(), strict=True)),
    )


def outside_the_model(scenario: Scenario) -> str | None:
    """Why the queue lengths are no Markov chain under any policy, if so."""
    if scenario.cycle or scenario.crowds:
        return "the arrival rates vary in time"
    if scenario.outages:
        return "servers have outages"
    for name, file in scenario.files.items():
        if file.sizes.distribution != "exponential":
            return f"the sizes of {name} are {file.sizes.distribution}, not exponential"
        if file.client_rate:
            return f"the clients of {name} have a limited rate"
        if file.estimated:
            return f"the scenario leaves out the {' and '.join(sorted(file.estimated))} of {name}"
    return None


def _not_markov(scenario: Scenario, policy: Policy) -> str | None:
    if policy.knows_sizes:
        return f"{policy.name} bids by the work left in requests, and the solver sees only lengths"
    if policy.rule in {Rule.RANDOM, Rule.LEAST_CONNECTIONS, Rule.TWO_CHOICES}:
        return f"{policy.name} depends on more than the queue lengths"
    if policy.rule is Rule.BALANCED_FAIR:
        if any(file.cost.slope is None for file in scenario.files.values()):
            return f"the formula for {policy.name} needs linear costs"
        if len(scenario.files) > MOST_FAIR_FILE_TYPES:
            return (
                f"{policy.name} sums over all 2^{len(scenario.files)} sets of file types, "
                f"and the limit is 2^{MOST_FAIR_FILE_TYPES}"
            )
    return None


def _balanced_fair(scenario: Scenario, policy: Policy) -> Solution:
    lengths = fair_mean_lengths(Network.of(scenario)).tolist()
    costs = [
        file.cost(1) * mean for file, mean in zip(scenario.files.values(), lengths, strict=True)
    ]
    return _closed_form(scenario, policy, costs, "the recursion over sets of file types")


def _static_split(scenario: Scenario, policy: Policy) -> Solution:
    loads = static_loads(scenario, policy).tolist()
    costs = list(map(geometric_cost, (file.cost for file in scenario.files.values()), loads))
    for name, load, cost in zip(scenario.files, loads, costs, strict=True):
        if math.isinf(cost):
            return _unstable(policy, f"it gives {name} a load of {load:.4g}")
    return _closed_form(scenario, policy, costs, "the M/M/1 formula for each queue")


def _closed_form(scenario: Scenario, policy: Policy, costs: list[float], method: str) -> Solution:
    return Solution(
        policy=policy.name,
        stable=True,
        cost=math.fsum(costs),
        error=0,
        method=method,
        file_costs=dict(zip(scenario.files, costs, strict=True)),
    )


def _unstable(policy: Policy, reason: str) -> Solution:
    return Solution(policy=policy.name, stable=False, cost=None, method=reason)
