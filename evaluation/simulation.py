"""`simulate`: replications of one policy on all cores, and their result."""

import inspect
import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import Any, Self, TypedDict, TypeVar, Unpack

import numpy as np
from pydantic import Field

from whittlecdn.evaluation.inputs import (
    PolicyLike,
    Progress,
    ScenarioLike,
    as_policy,
    as_scenario,
    quietly,
)
from whittlecdn.evaluation.intervals import ci95
from whittlecdn.evaluation.parallel import on_all_cores
from whittlecdn.evaluation.simulator.duration import default_duration
from whittlecdn.evaluation.simulator.model import Model
from whittlecdn.evaluation.simulator.tally import SLICES, Tally, measure, quantiles
from whittlecdn.scheduling.errors import InputError, RunError, listed
from whittlecdn.scheduling.order import Discipline, Order
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import require_stable
from whittlecdn.scheduling.units import seconds
from whittlecdn.workload.requests import (
    DEFAULT_SEED,
    Window,
    Workload,
    blocks_within,
    expected_requests,
)
from whittlecdn.workload.result import Measures, Result
from whittlecdn.workload.synthetic import Synthetic

DEFAULT_REPLICATIONS = 10
MAX_REPLICATIONS = 10_000
MAX_REQUESTS = 10**11

_BATCHES = 10

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Simulation(Result):
    """The result of `simulate`. Counts are summed over the replications; all else is averaged."""

    cost: float
    ci95: float | None
    """Half the width of the cost's 95% interval. None for a single run of a trace or a crowd."""
    stable: bool
    """False if a backlog kept growing: the cost then only tells how long the run was."""
    events: int
    replications: int
    order: Order
    guard: float
    delay: float
    costs: list[float] = Field(repr=False)
    """Of each replication. One seed gives every policy the same requests, so these pair up."""
    running_cost: list[float] = Field(repr=False)
    """The average cost from the warm-up until each hundredth of the measured time."""
    utilisation: dict[str, float]
    """By server, the fraction of its rate that did work."""
    largest_slowdown: float | None
    """Over the largest 1% of requests, the mean of time taken ÷ time alone on the network."""


class ExperimentOptions(TypedDict, total=False):
    """The keywords that `simulate` and `compare` pass on to `Experiment.of`, for type checkers."""

    duration: float | str | None
    warmup: float | str | None
    seed: int
    replications: int | None
    order: Order | str | None
    guard: float | None
    client_rate: float | str | None
    workload: Workload | None
    delay: float | str
    allow_overload: bool


@dataclass(frozen=True)
class Experiment:
    """All of a simulation but the policy."""

    scenario: Scenario
    workload: Workload
    window: Window
    seed: int
    replications: int
    discipline: Discipline
    delay: float

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        *,
        duration: float | str | None = None,
        warmup: float | str | None = None,
        seed: int = DEFAULT_SEED,
        replications: int | None = None,
        order: Order | str | None = None,
        workload: Workload | None = None,
        delay: float | str = 0.0,
        allow_overload: bool = False,
        guard: float | None = None,
        client_rate: float | str | None = None,
    ) -> Self:
        """Fill in what was left out, and refuse what cannot be run."""
        duration = None if duration is None else seconds(duration, "the duration")
        warmup = None if warmup is None else seconds(warmup, "the warm-up")
        delay = seconds(delay, "the delay")
        if client_rate is not None:
            scenario = scenario.with_client_rate(client_rate)
        workload = Synthetic(scenario) if workload is None else workload
        replay = math.isfinite(workload.span)
        if duration is None and not replay:
            duration = default_duration(scenario, workload.request_rate)
        window = Window.of(workload, duration, warmup, default=math.inf)
        if replications is None:
            replications = 1 if replay else DEFAULT_REPLICATIONS
        discipline = Discipline.of(order, guard, real=replay or scenario.serves_files)
        if not (allow_overload or replay):
            require_stable(scenario)
        return cls(scenario, workload, window, seed, replications, discipline, delay)._checked()

    def _checked(self) -> Self:
        if not 1 <= (count := self.replications) <= MAX_REPLICATIONS:
            raise InputError(f"replications must be 1 to {MAX_REPLICATIONS:,}, not {count}")
        if not 0 <= self.delay < math.inf:
            raise InputError(f"the delay must be at least 0 and finite, not {self.delay:g}")
        if self.seed < 0:
            raise InputError(f"the seed cannot be negative ({self.seed})")
        if math.isinf(self.window.duration):
            raise InputError("a simulation needs a finite duration")
        requests = expected_requests(self.workload, self.window) * count
        if requests > MAX_REQUESTS:
            raise InputError(
                f"that is about {requests:.2g} requests, and the limit is {MAX_REQUESTS:.0e}; "
                "shorten the duration"
            )
        return self

    @property
    def replay(self) -> bool:
        """Whether the requests are a trace."""
        return math.isfinite(self.workload.span)

    @property
    def steady(self) -> bool:
        """Whether the traffic is the same at all times."""
        return not (self.replay or self.scenario.crowds or self.scenario.cycle)

    def run(
        self, policy: Policy, progress: Progress = quietly, most_states: int | None = None
    ) -> Simulation:
        """`most_states` bounds the table that a centralised policy needs."""
        plan = None
        if policy.rule in {Rule.OPTIMAL, Rule.BALANCED_FAIR}:
            from whittlecdn.evaluation.exact.cutoffs import central_plan

            plan = central_plan(self.scenario, policy, most_states)
        model = Model(self.scenario, policy, self.discipline, self.delay, plan)
        tally = self.tally(model, progress)
        return self._result(policy, tally, self._growing(model, tally))

    def _growing(self, model: Model, tally: Tally) -> list[str]:
        """The file types that the policy does not keep up with; of a trace, never serves."""
        if self.replay:
            growing = np.flatnonzero(tally.unfinished)
        elif len(growing := tally.growing()) and not self.steady:
            # A crowd or a daily peak may just not have drained yet: judge without them.
            calm = Synthetic(Scenario(servers=self.scenario.servers, files=self.scenario.files))
            growing = replace(self, workload=calm).tally(model).growing()
        names = list(self.scenario.files)
        return [names[file] for file in growing]

    def tally(self, model: Model, progress: Progress = quietly) -> Tally:
        """The raw measurements of every replication, summed."""
        abandoned = threading.Event()
        reached = np.zeros(self.replications)

        def replicate(number: int) -> Tally:
            def report(time: float) -> None:
                if abandoned.is_set():
                    raise CancelledError
                reached[number] = time
                progress(reached.mean() / self.window.duration)

            blocks = blocks_within(self.workload, self.window, self.seed, number)
            random = np.random.SeedSequence([self.seed, number, 1]).generate_state(1, np.uint64)
            return measure(model, blocks, self.window, int(random[0]), report)

        try:
            tallies = on_all_cores(replicate, range(self.replications))
            total = next(tallies)
            for tally in tallies:
                total += tally
            return total
        finally:
            abandoned.set()

    def _result(self, policy: Policy, tally: Tally, growing: list[str]) -> Simulation:
        curves = np.array(tally.curves)
        if not np.isfinite(curves).all():
            raise RunError("the cost overflowed: a queue grew too long for its cost function")
        costs = curves.mean(axis=1)
        # One run has only its own stretches to compare, and a trace's or a crowd's are not alike.
        alone = self.replications == 1 and not (self.replay or self.scenario.crowds)
        half_width = ci95(curves.reshape(_BATCHES, -1).mean(axis=1) if alone else costs)

        names = list(self.scenario.files)
        per_cell = round(len(tally.times) / tally.file_times.shape[1])
        by_file = zip(
            tally.costs / self.replications,
            tally.sent,
            tally.unfinished,
            tally.file_times.sum(axis=1),
            tally.total_times,
            quantiles(tally.file_times, 0.99, per_cell),
            strict=True,
        )
        overall = _measures(
            costs.mean(),
            tally.sent.sum(),
            tally.unfinished.sum(),
            tally.times.sum(),
            tally.total_times.sum(),
            float(quantiles(tally.times, 0.99)),
        )
        utilisation = (tally.utilisation / self.replications).tolist()
        return Simulation(
            **dict(overall),
            policy=policy.name,
            seed=self.seed,
            duration=self.window.duration,
            warmup=self.window.warmup,
            warnings=_warnings(self, growing, tally),
            files={name: _measures(*row) for name, row in zip(names, by_file, strict=True)},
            ci95=half_width,
            stable=not growing,
            events=tally.events,
            replications=self.replications,
            order=self.discipline.order,
            guard=self.discipline.guard,
            delay=self.delay,
            costs=costs.tolist(),
            running_cost=(curves.mean(axis=0).cumsum() / np.arange(1, SLICES + 1)).tolist(),
            utilisation=dict(zip(self.scenario.servers, utilisation, strict=True)),
            largest_slowdown=tally.slowdown_of_largest(0.01),
        )


def showing_options(function: _Function) -> _Function:
    """Has `help()` list the keywords of `Experiment.of`, with defaults, in place of `**options`."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    _, *options = inspect.signature(Experiment.of).parameters.values()
    function.__dict__["__signature__"] = signature.replace(parameters=[*own, *options])
    return function


@showing_options
def simulate(
    scenario: ScenarioLike,
    policy: PolicyLike = "whittle",
    *,
    progress: Progress = quietly,
    **options: Unpack[ExperimentOptions],
) -> Simulation:
    """Simulate `policy`, on the scenario's own traffic unless `workload` gives a trace.

    By default there are ten replications, or one of a trace. Servers act on queue lengths that
    are `delay` scenario seconds old. `client_rate` replaces those of the scenario.
    """
    scenario = as_scenario(scenario)
    policy = as_policy(policy, scenario)
    return Experiment.of(scenario, **options).run(policy, progress)


def _measures(
    cost: float, sent: int, unfinished: int, timed: int, total_time: float, p99_time: float
) -> Measures:
    return Measures(
        cost=float(cost),
        requests_sent=int(sent),
        requests_done=int(sent - unfinished),
        requests_refused=0,
        mean_time=float(total_time / timed) if timed else None,
        p99_time=float(p99_time) if timed else None,
    )


def _warnings(experiment: Experiment, growing: list[str], tally: Tally) -> list[str]:
    warnings = []
    if growing and not experiment.replay:
        warnings.append(
            f"unstable: the backlog of {listed(growing)} kept growing, so the cost rises with the "
            "duration. Either the policy cannot keep up, or the run is too short to settle."
        )
    elif experiment.steady and tally.still_rising():
        warnings.append(
            "the queues were still filling after the warm-up, so the long-run cost may be higher "
            "than the interval says; lengthen the duration."
        )
    if unfinished := tally.unfinished.sum():
        warnings.append(f"{unfinished:,} requests never finished: the policy gives them no rate.")
    if guessed := [name for name, file in experiment.scenario.files.items() if file.estimated]:
        warnings.append(
            f"the scenario leaves out the arrival rate or mean size of {listed(guessed)}. Live "
            "queues estimate them; here they are taken as 0 and 1."
        )
    if not tally.times.any():
        warnings.append("no request arrived after the warm-up.")
    return warnings
