"""`solve`: the exact long-run average cost of a policy, where there is a way to it."""

import math
import warnings

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf
from pydantic.json_schema import SkipJsonSchema

from whittlecdn.evaluation.exact.allocation import Allocation
from whittlecdn.evaluation.exact.chain import Chain, Evaluation
from whittlecdn.evaluation.exact.cutoffs import (
    CHEAP_STATES,
    MARGIN,
    MAX_STATES,
    Unstable,
    cutoffs_to_show,
    first_cutoffs,
    settle,
)
from whittlecdn.evaluation.exact.declining import never_draining
from whittlecdn.evaluation.exact.effort import SLOW, Effort, expected_work, work_to_evaluate
from whittlecdn.evaluation.exact.formulas import (
    MOST_FAIR_FILE_TYPES,
    fair_mean_lengths,
    geometric_cost,
    static_loads,
)
from whittlecdn.evaluation.exact.plans import evaluate
from whittlecdn.evaluation.inputs import (
    PolicyLike,
    Progress,
    ScenarioLike,
    as_policy,
    as_scenario,
    quietly,
    stage,
)
from whittlecdn.evaluation.purity import is_pure
from whittlecdn.scheduling.arrays import Ints
from whittlecdn.scheduling.errors import InputError, NotSolvableError, listed, quoted
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.workload.result import RESULT_VERSION

_SHARE_BEFORE_ALLOCATION = 0.8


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
    allocation: SkipJsonSchema[InstanceOf[Allocation] | None] = Field(
        default=None, exclude=True, repr=False
    )
    """Only if it was asked for, and the policy is stable."""


def solve(
    scenario: ScenarioLike,
    policy: PolicyLike = "whittle",
    *,
    allocation: bool = False,
    upto: int | None = None,
    most_states: int = MAX_STATES,
    progress: Progress = quietly,
) -> Solution:
    """The exact cost with first-come queues. Raises `InputError` where only `simulate` can tell.

    `allocation` asks also for what the servers do in each state, with queues of up to `upto`.
    """
    scenario = as_scenario(scenario)
    policy = as_policy(policy, scenario)
    if upto is not None:
        _check_upto(upto, allocation)
    if not (tightest := bottleneck(scenario)).stable:
        return _unstable(policy, f"no policy can keep up: {tightest}")
    if reason := outside_the_model(scenario) or _not_markov(scenario, policy):
        raise NotSolvableError(f"there is no exact solution: {reason}; use `simulate`")
    formula = _by_formula(scenario, policy)
    if formula and not (allocation and formula.stable):
        return formula

    first = first_cutoffs(scenario, most_states)
    if stalled := never_draining(scenario, policy, first):
        reason = f"the queue of {_names(scenario, stalled)} declines to bid, and never drains"
        return _unstable(policy, reason)
    shown = None if upto is None else np.full_like(first, upto)
    _warn_if_slow(scenario, policy, first, shown, most_states)

    share = _SHARE_BEFORE_ALLOCATION if allocation else 1
    settled = settle(scenario, policy, most_states, progress=stage(progress, 0, share))
    if isinstance(settled, Unstable):
        growing = _names(scenario, settled.files)
        return formula or _unstable(policy, f"the queue of {growing} fills up to any cut-off")
    solution = formula or _by_chain(policy, settled)
    if not allocation:
        return solution
    found = _allocation(settled, policy, shown, most_states, stage(progress, share, 1))
    return solution.model_copy(update={"allocation": found})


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
    if policy.index and not is_pure(policy.index, scenario):
        return f"{policy.name} keeps state, prints or draws random numbers"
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


def _check_upto(upto: object, allocation: bool) -> None:
    if not allocation:
        raise InputError("upto is only for allocation=True")
    if not (isinstance(upto, int | np.integer) and 1 <= upto <= MAX_STATES):
        raise InputError(f"upto must be a length from 1 to {MAX_STATES:,}, not {quoted(upto)}")


def _warn_if_slow(
    scenario: Scenario, policy: Policy, cutoffs: Ints, upto: Ints | None, most_states: int
) -> None:
    work = expected_work(cutoffs, policy, most_states)
    if upto is not None:
        cutoffs = cutoffs_to_show(scenario, cutoffs, upto, most_states)
        work += work_to_evaluate(cutoffs, policy)
    if work > SLOW and most_states > CHEAP_STATES:
        slow = f"this may take minutes: the chain has {np.prod(cutoffs + 1):,} states or more"
        warnings.warn(slow, RuntimeWarning, stacklevel=3)


def _names(scenario: Scenario, files: list[int]) -> str:
    names = list(scenario.files)
    return listed([names[file] for file in files])


def _by_chain(policy: Policy, settled: Evaluation) -> Solution:
    names = settled.chain.scenario.files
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


def _allocation(
    settled: Evaluation, policy: Policy, upto: Ints | None, most_states: int, progress: Progress
) -> Allocation:
    """A chain that is good enough for the cost may have the wrong plan in states that are rare."""
    scenario, cutoffs = settled.chain.scenario, settled.chain.cutoffs
    upto = cutoffs // MARGIN if upto is None else upto
    cutoffs = cutoffs_to_show(scenario, cutoffs, upto, most_states)
    effort = Effort(work_to_evaluate(cutoffs, policy), progress)
    refined = evaluate(Chain(scenario, cutoffs), policy, settled, effort.add, best_upto=upto)
    return Allocation.of(refined, upto)


def _by_formula(scenario: Scenario, policy: Policy) -> Solution | None:
    if not scenario.total_arrival_rate():
        costs = [file.cost(0) for file in scenario.files.values()]
        return _closed_form(scenario, policy, costs, "the cost of empty queues")
    if policy.rule is Rule.BALANCED_FAIR:
        return _balanced_fair(scenario, policy)
    if policy.rule is Rule.SPLIT and not policy.busy_only:
        return _static_split(scenario, policy)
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
