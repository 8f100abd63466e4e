"""How promptly grants come as the request rate grows, beside bare aiomqtt clients."""

import subprocess

import numpy as np

from benchmarks.bare import BareCluster
from benchmarks.figures import Figure
from benchmarks.live import (
    NO_ANSWER_MS,
    LiveCluster,
    arrival_to_grant_ms,
    large_scenario,
    with_canary,
)

RATES = 200, 1000, 2000
WALL_S, DRAIN_S = 6, 1.5
RUNS = 3


def delays_ms(cluster):
    """The median and the 99th percentile. A cluster that does not keep up gives no answer."""
    with cluster:
        load = cluster.start_load(WALL_S)
        samples = arrival_to_grant_ms(cluster.broker, WALL_S)
        try:
            # A sender that is still busy never offered the rate.
            kept_up = load.wait(DRAIN_S) == 0
        except subprocess.TimeoutExpired:
            kept_up = False
    return np.percentile(samples if kept_up else [NO_ANSWER_MS], [50, 99])


def keeps_up(delays):
    return max(delays) < NO_ANSWER_MS


def shown(delays):
    return "{:.1f} ms, {:.0f} ms".format(*delays) if keeps_up(delays) else "falls behind"


def measure():
    scenario = with_canary(large_scenario(1000))
    for rate in RATES:
        runs = [
            (delays_ms(LiveCluster.at_rate(scenario, rate)), delays_ms(BareCluster(rate)))
            for _ in range(RUNS)
        ]
        ours, bare = np.median(runs, axis=0)
        yield Figure(
            f"arrival to grant at {rate:,} requests a second: median, p99",
            shown(ours),
            f"bare aiomqtt: {shown(bare)}",
            "keeps up if the baseline does",
            met=bool(keeps_up(ours) or not keeps_up(bare)),
        )
