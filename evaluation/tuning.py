"""`tune`: better index tables for one network, checked against the policies that it must beat."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from whittlecdn.evaluation.defaults import BUDGET_SECONDS
from whittlecdn.evaluation.exact.chain import Evaluation
from whittlecdn.evaluation.exact.cutoffs import NotSolvableError, settle
from whittlecdn.evaluation.inputs import Progress, ScenarioLike, as_scenario, quietly, stage
from whittlecdn.evaluation.intervals import ci95
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.evaluation.solution import outside_the_model, solve
from whittlecdn.evaluation.tuner.fitting import fit_tables
from whittlecdn.evaluation.tuner.search import search_tables
from whittlecdn.evaluation.tuner.tables import tables_of
from whittlecdn.scheduling.errors import InputError, RunError
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.order import Order
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.policy_file import format_tables
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.storage import write_atomically
from whittlecdn.scheduling.tuned import TUNED, TunedTables
from whittlecdn.workload.requests import DEFAULT_SEED
from whittlecdn.workload.result import RESULT_VERSION

MAX_BUDGET_SECONDS = 86_400
MAX_TUNED_REPLICAS = 20_000

_BASELINES = ("whittle", "max-weight")
# The budget buys a fixed amount of work, so that a seed gives the same tables on any machine
# that is at least this fast. On a slower one the clock ends the search.
_STATES_PER_SECOND = 4_000
_REQUESTS_PER_SECOND = 2_500_000
_SEARCH_SHARE = 0.8
_CHECKS = 20
_FEWEST_CHECKED_REQUESTS = 50_000
_SMALLEST_GAIN = 5e-4


class Tuning(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: int = RESULT_VERSION
    cost: float
    ci95: float | None
    """None if the costs are exact; otherwise they come from requests that tuning never saw."""
    method: Literal["exact", "simulated"]
    improved: bool
    """False if nothing beat the better baseline. The tuned policy is then that baseline."""
    baselines: dict[str, float | None]
    """The costs of `whittle` and `max-weight`; None if unstable."""
    gain: float | None
    """The fraction of `whittle`'s cost that is saved."""
    gain_ci95: float | None
    optimal: float | None
    seed: int
    tables: TunedTables = Field(exclude=True, repr=False)
    policy: InstanceOf[Policy] = Field(exclude=True, repr=False)

    def save(self, path: str | Path) -> None:
        """Write the file that `--policy` reads."""
        write_atomically(Path(path), format_tables(self.tables))


_Costs = dict[str, list[float]]
"""By stable policy: its exact cost alone, or its cost in each of the same replications."""


def tune(
    scenario: ScenarioLike,
    *,
    budget: float = BUDGET_SECONDS,
    seed: int = DEFAULT_SEED,
    order: Order | str | None = None,
    progress: Progress = quietly,
) -> Tuning:
    """Tune for about `budget` seconds at most, for queues that serve in `order`."""
    started = time.monotonic()
    scenario = as_scenario(scenario)
    checks = _checks(scenario, budget, seed, order)
    deadline = started + _SEARCH_SHARE * budget
    searching, checking = stage(progress, 0, _SEARCH_SHARE), stage(progress, _SEARCH_SHARE, 1)

    most_states = int(_STATES_PER_SECOND * max(budget, 10))
    optimum = _optimum(scenario, most_states) if checks.order is Order.FIFO else None
    if optimum:
        tables = fit_tables(optimum, deadline, searching)
    else:
        requests = _SEARCH_SHARE * budget * _REQUESTS_PER_SECOND
        tables = search_tables(scenario, checks.order, seed, requests, deadline, searching)

    policies = [tables.policy(scenario), *(POLICIES[name] for name in _BASELINES)]
    costs = _solved(scenario, policies, 2 * most_states) if optimum else None
    exact = costs is not None
    costs = costs or _simulated(checks, policies, checking)

    rival = min(_BASELINES, key=lambda name: np.mean(costs.get(name, np.inf)))
    improved = TUNED in costs and (rival not in costs or _beats(costs[TUNED], costs[rival]))
    if not improved:
        if rival not in costs:
            raise RunError("no policy settled while being checked; raise the budget")
        replicas = len(Network.of(scenario).replica_file)
        tables = tables_of(scenario, np.empty((replicas, 0))).model_copy(update={"same_as": rival})
        costs[TUNED] = costs[rival]

    gain = gain_ci95 = None
    if whittle := np.mean(costs.get("whittle", 0)):
        gains = np.subtract(costs["whittle"], costs[TUNED]) / abs(whittle)
        gain, gain_ci95 = float(gains.mean()), ci95(gains)
    return Tuning(
        cost=float(np.mean(costs[TUNED])),
        ci95=ci95(costs[TUNED]),
        method="exact" if exact else "simulated",
        improved=improved,
        baselines={n: float(np.mean(costs[n])) if n in costs else None for n in _BASELINES},
        gain=gain,
        gain_ci95=gain_ci95,
        optimal=optimum.cost if optimum else None,
        seed=seed,
        tables=tables,
        policy=tables.policy(scenario),
    )


def check_budget(budget: float) -> None:
    if not 0 < budget <= MAX_BUDGET_SECONDS:
        raise InputError(f"the budget must be above 0 and at most {MAX_BUDGET_SECONDS:,} seconds")


def _checks(scenario: Scenario, budget: float, seed: int, order: Order | str | None) -> Experiment:
    """The simulation that will judge the result. Making it first refuses bad input at once."""
    network = Network.of(scenario)
    check_budget(budget)
    if (replicas := len(network.replica_file)) > MAX_TUNED_REPLICAS:
        raise InputError(f"{replicas:,} replicas to tune; the limit is {MAX_TUNED_REPLICAS:,}")
    if not (rate := float(network.arrival_rates.sum())):
        raise InputError("there is no traffic to tune for: give the file types an arrival_rate")
    requests = (1 - _SEARCH_SHARE) * budget * _REQUESTS_PER_SECOND / (3 * _CHECKS)
    varying = scenario.cycle or scenario.crowds
    duration = None if varying else max(requests, _FEWEST_CHECKED_REQUESTS) / rate
    return Experiment.of(scenario, duration=duration, seed=seed, replications=_CHECKS, order=order)


def _optimum(scenario: Scenario, most_states: int) -> Evaluation | None:
    if not outside_the_model(scenario):
        with suppress(NotSolvableError, RunError):
            settled = settle(scenario, POLICIES["optimal"], most_states)
            return settled if isinstance(settled, Evaluation) else None
    return None


def _solved(scenario: Scenario, policies: list[Policy], most_states: int) -> _Costs | None:
    with suppress(NotSolvableError, RunError):
        solutions = [solve(scenario, policy, most_states=most_states) for policy in policies]
        return {found.policy: [found.cost] for found in solutions if found.cost is not None}
    return None


def _simulated(checks: Experiment, policies: list[Policy], progress: Progress) -> _Costs:
    share = 1 / len(policies)
    runs = [
        checks.run(policy, stage(progress, number * share, (number + 1) * share))
        for number, policy in enumerate(policies)
    ]
    return {run.policy: run.costs for run in runs if run.stable}


def _beats(costs: list[float], rival: list[float]) -> bool:
    """Whether the gain is beyond the error of an exact cost and the noise of a simulated one."""
    gains = np.subtract(rival, costs)
    return bool(gains.mean() > max(ci95(gains) or 0, _SMALLEST_GAIN * abs(np.mean(rival))))
