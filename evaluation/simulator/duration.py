"""How long to simulate when the user does not say."""

import math

import numpy as np

from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import bottleneck

_REQUESTS, _MOST_REQUESTS = 400_000, 10_000_000
_REQUESTS_PER_FILE = 200


def default_duration(scenario: Scenario, request_rate: float) -> float:
    """Long enough to settle and give an interval of about 1%, or to show all that varies."""
    rate = request_rate or 1.0
    requests = max(_REQUESTS, _REQUESTS_PER_FILE * len(scenario.files))
    # The warm-up is a tenth.
    duration = max(requests / rate, 10 * settling_time(scenario))
    if scenario.episodes:
        duration = 2 * max(episode.end for episode in scenario.episodes)
    elif scenario.cycle:
        # Tens of periods, so that whole ones remain after the warm-up.
        duration = math.ceil(duration / (10 * scenario.cycle.period)) * 10 * scenario.cycle.period
    return min(duration, _MOST_REQUESTS / rate)


def settling_time(scenario: Scenario) -> float:
    """The relaxation time of an M/M/1 queue with the network's load and typical service time.

    A large network has many requests long before its queues have filled, and its narrow interval
    would then surround a cost that is too low.
    """
    load = bottleneck(scenario).load
    if not 0 < load < 1:
        return 0.0
    network = Network.of(scenario)
    service_time = np.average(network.mean_sizes / network.top_speeds, weights=network.work_rates)
    return float(service_time) / (1 - math.sqrt(load)) ** 2
