"""How long simulated runs must be to speak for the long run, and which runs check the tables."""

import math
from dataclasses import asdict, replace

from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import bottleneck

# A shorter run costs as much, since requests are drawn a block at a time.
_SHORTEST_RUN = 32_000
_SETTLINGS_PER_RUN = 10
_FEWEST_CHECKS, _USUAL_CHECKS, _MOST_CHECKS = 5, 20, 200


def settling_requests(scenario: Scenario) -> float:
    """About how many requests it takes the queues to forget that they began empty.

    One queue at load ρ needs 1/(1 − √ρ)², and more as rare, large requests bring more of the work.
    """
    network = Network.of(scenario)
    shares = network.arrival_rates / scenario.total_arrival_rate()
    spread = float(shares @ network.mean_sizes**2 / (shares @ network.mean_sizes) ** 2)
    return len(scenario.servers) * spread / (1 - math.sqrt(bottleneck(scenario).load)) ** 2


def run_length(scenario: Scenario, most: float) -> float:
    """In requests: enough to leave the start far behind, as far as `most` allows."""
    return max(min(_SETTLINGS_PER_RUN * settling_requests(scenario), most), _SHORTEST_RUN)


def checks_of(scenario: Scenario, requests: float, seed: int, discipline: Discipline) -> Experiment:
    """The simulation that judges the result, of about so many requests in all."""
    rate = scenario.total_arrival_rate()
    length = max(run_length(scenario, requests / _FEWEST_CHECKS), requests / _USUAL_CHECKS)
    # Traffic that varies is checked over the time that `simulate` gives it.
    duration = None if scenario.cycle or scenario.episodes else length / rate
    checks = Experiment.of(scenario, duration=duration, seed=seed, **asdict(discipline))
    affordable = round(requests / max(checks.window.duration * rate, _SHORTEST_RUN))
    return replace(checks, replications=min(max(affordable, _FEWEST_CHECKS), _MOST_CHECKS))


def settles(checks: Experiment) -> bool:
    """Whether each run outlasts its start. A crowd or an outage is to be seen from there."""
    requests = checks.window.duration * checks.workload.request_rate
    return bool(checks.scenario.episodes) or requests >= settling_requests(checks.scenario)
