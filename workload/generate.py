"""Scenarios of any size: equal servers, Zipf popularity and a chosen load."""

from typing import Literal

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputError, unknown
from whittlecdn.scheduling.scenario import FileType, Scenario, Server
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.workload.placement import at_random, check_shape, round_ring
from whittlecdn.workload.requests import DEFAULT_SEED

MAX_ZIPF = 2.5
MIN_LOAD, MAX_LOAD = 0.001, 100
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def generate_scenario(
    types: int,
    servers: int,
    replicas: int,
    *,
    placement: Literal["ring", "random"] = "ring",
    zipf: float = 0.0,
    load: float = 0.8,
    seed: int = DEFAULT_SEED,
) -> Scenario:
    """Servers of rate 1 and sizes of mean 1, with the tightest set of file types at `load`.

    The k-th most popular file type is asked for in proportion to 1/k^zipf.
    """
    check_shape(types, servers, replicas)
    if not 0 <= zipf <= MAX_ZIPF:
        raise InputError(f"the Zipf exponent must be between 0 and {MAX_ZIPF}, not {zipf:g}")
    if not MIN_LOAD <= load <= MAX_LOAD:
        raise InputError(f"the load must be between {MIN_LOAD} and {MAX_LOAD}, not {load:g}")

    popularity: Floats = np.arange(1.0, types + 1) ** -zipf
    if placement == "ring":
        stored = round_ring(types, servers, replicas)
        # Steps of the golden ratio keep the popular file types far apart on the ring.
        popularity = popularity[np.argsort(np.arange(types) * _GOLDEN_RATIO % 1)]
    elif placement == "random":
        stored = at_random(types, servers, replicas, np.random.default_rng(seed))
    else:
        raise InputError(unknown("placement", placement, ["ring", "random"]))

    def with_rates(arrival_rates: Floats) -> Scenario:
        files = {
            f"f{i + 1}": FileType(
                arrival_rate=float(f"{rate:.12g}"), servers=tuple(f"s{j + 1}" for j in row)
            )
            for i, (rate, row) in enumerate(zip(arrival_rates, stored.tolist(), strict=True))
        }
        return Scenario(servers={f"s{j + 1}": Server(rate=1) for j in range(servers)}, files=files)

    return with_rates(popularity * load / bottleneck(with_rates(popularity)).load)


def overall_load(scenario: Scenario) -> float:
    """All the work offered over all the capacity, which the tightest set's load is never below."""
    work_rate = sum(file.work_rate for file in scenario.files.values())
    return work_rate / sum(server.rate for server in scenario.servers.values())
