"""`sweep`: several policies over a range of loads, delays, client rates and capacities."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from whittlecdn.evaluation.contenders import YARDSTICKS, contenders
from whittlecdn.evaluation.defaults import COMPARISON_BUDGET_SECONDS
from whittlecdn.evaluation.exact.cutoffs import CHEAP_STATES
from whittlecdn.evaluation.growth import Stability, overloaded_files
from whittlecdn.evaluation.inputs import (
    PolicyLike,
    Progress,
    ScenarioLike,
    as_scenario,
    quietly,
    stage,
)
from whittlecdn.evaluation.report import sweep_rows
from whittlecdn.evaluation.simulation import Experiment, RunOptions, Simulation, showing_options
from whittlecdn.evaluation.sweeps.capacity import USUAL_STEPS, least_capacity, read_target, search
from whittlecdn.evaluation.sweeps.grid import Grid, Setting, Values, load_of
from whittlecdn.evaluation.sweeps.series import Goal, Series, SweepRow
from whittlecdn.evaluation.workers import in_workers
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.storage import write_atomically

_Findings = tuple[list[SweepRow], list[str]]
"""Rows, and the warnings that they do not show."""


class Sweep(Series):
    """The result of `sweep`, which can save itself as a table or a plot."""

    def _repr_html_(self) -> str:
        """What a notebook shows. Plotting is imported only when needed, as it is slow to load."""
        from whittlecdn.evaluation.report.page import as_html_sweep

        return as_html_sweep(self)

    def save_csv(self, path: str | Path) -> None:
        write_atomically(Path(path), sweep_rows.as_csv(self))

    def save_plot(self, path: str | Path) -> None:
        """As SVG, PNG or PDF, by the path's suffix."""
        from whittlecdn.evaluation.report.sweep_plots import image, image_format

        write_atomically(Path(path), image(self, image_format(Path(path))))


@showing_options
def sweep(
    scenario: ScenarioLike,
    policies: Iterable[PolicyLike] | PolicyLike = YARDSTICKS,
    *,
    load: Values = None,
    delay: Values = None,
    client_rate: Values = None,
    capacity: Values = None,
    target: str | None = None,
    budget: float | str = COMPARISON_BUDGET_SECONDS,
    workers: int = 1,
    progress: Progress = quietly,
    **options: Unpack[RunOptions],
) -> Sweep:
    """Simulate the policies, on common requests, at every combination of the values given.

    `capacity` multiplies every server's rate. With a `target` such as "p99=2s", the least capacity
    that meets it is found: among those given, or else by a search. More `workers` than one are
    processes, which import the main module.
    """
    grid = Grid.of(load=load, delay=delay, client_rate=client_rate, capacity=capacity)
    goal = None if target is None else read_target(target)
    base = Experiment.of(as_scenario(scenario), allow_overload=True, **options)
    for setting in grid.settings:  # What cannot be run is refused before anything is.
        setting.applied_to(base).refitted()
    chosen = contenders(base, policies, budget, progress)
    skipped = [f"no {name}: {reason}" for name, reason in chosen.skipped.items()]
    if not chosen.policies:
        raise InputError(f"there is {skipped[0]}")
    sweeper = _Sweeper(base, load_of(base), chosen.policies, goal)
    bar = stage(progress, chosen.progress, 1)
    if searched := bool(goal and capacity is None):
        jobs = [(setting, name) for setting in grid.settings for name in chosen.policies]
        found = in_workers(sweeper.searched, jobs, workers, bar)
    else:
        found = in_workers(sweeper.measured, grid.settings, workers, bar)
    rows = [row for some, _ in found for row in some]
    warnings = [
        *(f"{reason}." for reason in skipped),
        *chosen.warnings,
        *(warning for _, some in found for warning in some),
    ]
    return Sweep(
        varied=grid.varied,
        rows=rows,
        target=goal,
        searched=searched,
        least_capacity=least_capacity(rows) if goal else [],
        warnings=list(dict.fromkeys(warnings)),
        seed=base.seed,
        replications=base.replications,
        order=base.discipline.order,
        guard=base.discipline.guard,
        floor=base.floor,
        in_bytes=base.in_bytes,
    )


@dataclass(frozen=True)
class _Sweeper:
    """All that a worker needs to do any job of one sweep."""

    base: Experiment
    own_load: float | None
    policies: dict[str, Policy]
    goal: Goal | None

    def measured(self, setting: Setting, progress: Progress, only: str | None = None) -> _Findings:
        experiment = setting.applied_to(self.base).refitted()
        named = {name: p for name, p in self.policies.items() if only in {None, name}}
        hopeful = [
            policy
            for policy in named.values()
            if experiment.replay or not overloaded_files(experiment.scenario, policy).any()
        ]
        _, outcomes = experiment.settle(hopeful, progress, CHEAP_STATES)
        labelled = setting._replace(load=setting.load or self.own_load)
        rows = [SweepRow.of(n, labelled, experiment, outcomes.get(p)) for n, p in named.items()]
        if goal := self.goal:
            rows = [row.model_copy(update={"meets_target": goal.is_met_by(row)}) for row in rows]
        runs = (run for run in outcomes.values() if isinstance(run, Simulation))
        verdicts = tuple(f"{verdict}:" for verdict in Stability)
        return rows, [w for run in runs for w in run.warnings if not w.startswith(verdicts)]

    def searched(self, job: tuple[Setting, str], progress: Progress) -> _Findings:
        setting, name = job
        rows: list[SweepRow] = []
        warnings: list[str] = []

        def meets(capacity: float) -> bool:
            start, end = (min(step / USUAL_STEPS, 1) for step in (len(rows), len(rows) + 1))
            tried = setting._replace(capacity=capacity)
            (row,), more = self.measured(tried, stage(progress, start, end), only=name)
            rows.append(row)
            warnings.extend(more)
            return bool(row.meets_target)

        # A trace ends, so even servers that fall behind it may meet a target.
        search(meets, overloaded=0 if self.base.replay else setting.load or self.own_load or 0)
        return sorted(rows, key=lambda row: row.capacity), warnings
