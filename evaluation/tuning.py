"""`tune`: better index tables for one network, checked against the policies that it must beat."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from whittlecdn.evaluation.defaults import BUDGET_SECONDS
from whittlecdn.evaluation.exact.chain import Evaluation
from whittlecdn.evaluation.exact.cutoffs import settle
from whittlecdn.evaluation.inputs import Progress, ScenarioLike, as_scenario, quietly, stage
from whittlecdn.evaluation.intervals import ci95
from whittlecdn.evaluation.solution import outside_the_model
from whittlecdn.evaluation.tuner.budget import SEARCH_SHARE, Budget, check_budget
from whittlecdn.evaluation.tuner.fitting import fit_tables
from whittlecdn.evaluation.tuner.runs import checks_of
from whittlecdn.evaluation.tuner.search import search_tables
from whittlecdn.evaluation.tuner.validation import (
    PRECISION,
    SimulatedJudge,
    Verdict,
    exact_judge,
    validate,
)
from whittlecdn.scheduling.errors import InputError, NotSolvableError, RunError
from whittlecdn.scheduling.order import Discipline, Order
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.policy_file import format_tables
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import require_stable
from whittlecdn.scheduling.storage import write_atomically
from whittlecdn.scheduling.tuned import TunedTables
from whittlecdn.scheduling.units import seconds
from whittlecdn.workload.requests import DEFAULT_SEED
from whittlecdn.workload.result import RESULT_VERSION

__all__ = ["Tuning", "check_budget", "tune"]

MAX_TUNED_REPLICAS = 20_000

_MOST_TUNED_STATES = 750_000
_FEWEST_CHECKED_STATES = 200_000
_OPTIMUM_SHARE = 0.3


class Tuning(BaseModel):
    """The result of `tune`: the tables, and how they compare with the baselines."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: int = RESULT_VERSION
    cost: float
    ci95: float | None
    """None if the costs are exact; otherwise they come from requests that tuning never saw."""
    method: Literal["exact", "simulated"]
    improved: bool
    """False if nothing beat the better baseline. The tables then copy that baseline."""
    baselines: dict[str, float | None]
    """The costs of `whittle` and `max-weight`; None if unstable."""
    gain: float | None
    """The fraction of `whittle`'s cost that is saved."""
    gain_ci95: float | None
    optimal: float | None
    """The least cost of any policy, where the network is small enough to tell."""
    order: Order
    """The order within a queue that the tables were tuned and checked for."""
    guard: float
    seed: int
    cut_short: bool
    """True if the clock ended the search. Otherwise the same seed and budget give these tables."""
    warnings: list[str]
    tables: TunedTables = Field(exclude=True, repr=False)
    policy: InstanceOf[Policy] = Field(exclude=True, repr=False)

    def save(self, path: str | Path) -> None:
        """Write the file that `--policy` reads."""
        write_atomically(Path(path), format_tables(self.tables))


def tune(
    scenario: ScenarioLike,
    *,
    budget: float | str = BUDGET_SECONDS,
    seed: int = DEFAULT_SEED,
    order: Order | str | None = None,
    guard: float | None = None,
    progress: Progress = quietly,
) -> Tuning:
    """Tune for about `budget` seconds at most, for queues that serve in `order`."""
    allowed = Budget(seconds(budget, "the budget"))
    scenario = as_scenario(scenario)
    _require_tunable(scenario)
    discipline = Discipline.of(order, guard, real=scenario.serves_files)
    checks = checks_of(scenario, allowed.checked_requests, seed, discipline)
    solving = stage(progress, 0, _OPTIMUM_SHARE)
    checking = stage(progress, SEARCH_SHARE, 1)

    most_states = min(allowed.states, _MOST_TUNED_STATES)
    optimum = _optimum(scenario, most_states, solving) if discipline.order is Order.FIFO else None
    verdict = None
    if optimum:
        tables = fit_tables(optimum, allowed, stage(progress, _OPTIMUM_SHARE, SEARCH_SHARE))
        with suppress(NotSolvableError, RunError):
            exactly = exact_judge(scenario, max(2 * most_states, _FEWEST_CHECKED_STATES))
            verdict = validate(tables, scenario, exactly, checking)
    else:
        searching = stage(progress, 0, SEARCH_SHARE)
        tables = search_tables(scenario, discipline, seed, allowed, searching)

    exact, settled = verdict is not None, True
    if verdict is None:
        judge = SimulatedJudge(checks)
        verdict, settled = validate(tables, scenario, judge, checking), judge.settled
    progress(1)

    gains = _gains(verdict)
    precise = exact and optimum and optimum.errors.sum() <= PRECISION * abs(optimum.cost)
    return Tuning(
        cost=float(np.mean(verdict.costs)),
        ci95=ci95(verdict.costs),
        method="exact" if exact else "simulated",
        improved=verdict.imitates is None,
        baselines={n: float(np.mean(c)) if c else None for n, c in verdict.baselines.items()},
        gain=float(np.mean(gains)) if gains else None,
        gain_ci95=ci95(gains),
        optimal=optimum.cost if optimum and precise else None,
        order=discipline.order,
        guard=discipline.guard,
        seed=seed,
        cut_short=allowed.cut_short,
        warnings=_warnings(verdict.imitates, allowed.cut_short, settled),
        tables=verdict.tables,
        policy=verdict.tables.policy(scenario),
    )


def _require_tunable(scenario: Scenario) -> None:
    files = scenario.files.values()
    if (replicas := sum(len(file.servers) for file in files)) > MAX_TUNED_REPLICAS:
        raise InputError(f"{replicas:,} replicas to tune; the limit is {MAX_TUNED_REPLICAS:,}")
    if not scenario.total_arrival_rate():
        raise InputError(
            "there is no traffic to tune for: give the file types an arrival_rate and a "
            "mean_size, as `fit` does from an access log"
        )
    require_stable(scenario)


def _optimum(scenario: Scenario, most_states: int, progress: Progress) -> Evaluation | None:
    if not outside_the_model(scenario):
        with suppress(NotSolvableError, RunError):
            settled = settle(scenario, POLICIES["optimal"], most_states, progress=progress)
            return settled if isinstance(settled, Evaluation) else None
    return None


def _gains(verdict: Verdict) -> list[float]:
    """By replication, as fractions of `whittle`'s mean cost."""
    whittle = verdict.baselines["whittle"]
    if not whittle or not (scale := abs(float(np.mean(whittle)))):
        return []
    return [(theirs - ours) / scale for theirs, ours in zip(whittle, verdict.costs, strict=True)]


def _warnings(imitates: str | None, cut_short: bool, settled: bool) -> list[str]:
    warnings = []
    if imitates:
        warnings.append(f"tuning found no gain over {imitates}, so the tables copy {imitates}")
    if cut_short:
        warnings.append(
            "the budget ran out before the search was done, so the same seed may give other "
            "tables next time; a faster or less busy machine would finish"
        )
    if not settled:
        warnings.append(
            "the checks ended before the queues had settled, so their costs are those of the "
            "first part of a run; a larger budget makes the checks longer"
        )
    return warnings
