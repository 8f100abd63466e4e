"""The highest request rate at which grants still come promptly, beside bare aiomqtt clients."""

import math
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

LOWEST, HIGHEST = 100, 3200
BISECTIONS = 5
WALL_S = 6
PROMPT_MS = 20
DRAIN_S = 1.5
AIM = 1000


def p99_ms(cluster):
    """Infinite if the cluster does not keep up."""
    with cluster:
        load = cluster.start_load(WALL_S)
        samples = arrival_to_grant_ms(cluster.broker, WALL_S)
        try:
            # A sender that is still busy never offered the rate.
            kept_up = load.wait(DRAIN_S) == 0
        except subprocess.TimeoutExpired:
            kept_up = False
    return np.percentile(samples, 99) if kept_up else math.inf


def ceiling(cluster_at):
    """By bisection on a logarithmic scale. A rate gets two tries, since noise only ever hurts."""
    sustained, low, high = 0, LOWEST, HIGHEST
    for _ in range(BISECTIONS):
        rate = math.sqrt(low * high)
        if any(p99_ms(cluster_at(rate)) < PROMPT_MS for _ in range(2)):
            sustained = low = rate
        else:
            high = rate
    return sustained


def measure():
    scenario = with_canary(large_scenario(1000))
    bare = ceiling(BareCluster)
    ours = ceiling(lambda rate: LiveCluster.at_rate(scenario, rate))
    yield Figure(
        f"requests per second with p99 arrival to grant under {PROMPT_MS} ms",
        f"{ours:,.0f}" + (f", {ours / bare:.2f} times the baseline" if bare else ""),
        f"bare aiomqtt: {bare:,.0f}",
        "2/3 of the baseline",
        met=ours > 0 and ours >= 2 / 3 * bare,
    )
    at_aim = p99_ms(LiveCluster.at_rate(scenario, AIM)), p99_ms(BareCluster(AIM))
    shown = [f"{ms:.0f} ms" if ms < NO_ANSWER_MS else "falls behind" for ms in at_aim]
    yield Figure(
        f"p99 arrival to grant at {AIM:,} requests per second",
        shown[0],
        f"bare aiomqtt: {shown[1]}",
        f"under {PROMPT_MS} ms",
        met=at_aim[0] < PROMPT_MS,
    )
