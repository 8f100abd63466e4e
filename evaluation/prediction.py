"""A quick forecast of a cluster's cost, to set beside the live one."""

from contextlib import suppress

from whittlecdn.evaluation.growth import Stability
from whittlecdn.evaluation.inputs import PolicyLike, ScenarioLike, as_policy, as_scenario
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.evaluation.solution import solve
from whittlecdn.scheduling.errors import InputError, NotSolvableError, RunError
from whittlecdn.scheduling.order import Discipline, Order

_MOST_STATES = 60_000
_MOST_REPLICAS = 25_000
_REQUESTS, _REPLICATIONS = 1_000_000, 2
# An event takes time in proportion to the replicas that share a server with its file type's.
_USUAL_EFFORT = 20
_FEWEST_REQUESTS_PER_FILE = 50


def predicted_cost(
    scenario: ScenarioLike,
    policy: PolicyLike,
    order: Order | None = None,
    guard: float | None = None,
) -> float | None:
    """The long-run cost within a few seconds; None if it is unstable or cannot be had so soon."""
    scenario = as_scenario(scenario)
    if scenario.limits_clients and not scenario.serves_files:  # Modelled agents ignore them.
        scenario = scenario.with_client_rate(None)
    discipline = Discipline.of(order, guard, real=scenario.serves_files)
    policy = as_policy(policy, scenario)
    files, stored = scenario.files.values(), [len(on) for on in scenario.stored_on.values()]
    rate = scenario.total_arrival_rate()
    if not rate or sum(stored) > _MOST_REPLICAS or any(file.estimated for file in files):
        return None
    if discipline.order is Order.FIFO:
        with suppress(NotSolvableError, RunError):
            return solve(scenario, policy, most_states=_MOST_STATES).cost

    effort = sum(count**2 for count in stored) / len(files)
    requests = _REQUESTS * min(1, _USUAL_EFFORT / effort) ** 0.5
    # A crowd passes, and a short run would see only a part of a cycle.
    if scenario.cycle or requests < _FEWEST_REQUESTS_PER_FILE * len(files):
        return None
    steady = type(scenario)(servers=scenario.servers, files=scenario.files)
    with suppress(InputError, RunError):
        run = Experiment.of(
            steady,
            duration=requests / rate,
            replications=_REPLICATIONS,
            order=discipline.order,
            guard=discipline.guard,
        ).run(policy)
        return run.cost if run.stability is Stability.STABLE else None
    return None
