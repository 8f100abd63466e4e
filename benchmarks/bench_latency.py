"""The delay of the control loop, and what it adds to the cost at each speed-up."""

import statistics

from benchmarks.bare import BareCluster
from benchmarks.figures import Figure
from benchmarks.live import (
    LiveCluster,
    arrival_to_grant_ms,
    mosquitto,
    simulated_cost,
    with_canary,
)
from testkit.processes import whittlecdn_json
from whittlecdn.scheduling.scenario_file import load_scenario

REQUESTS_PER_S = 50
WALL_S = 6
DURATION = 1000
RUNS = 3
MOST_DELAY = 1.3
SPEEDUPS = 25, 50, 100, 200, 400


def median_ms(cluster):
    with cluster:
        cluster.start_load(WALL_S)
        return statistics.median(arrival_to_grant_ms(cluster.broker, WALL_S))


def measure():
    ring = load_scenario("ring")
    runs = [
        (
            median_ms(LiveCluster.at_rate(with_canary(ring), REQUESTS_PER_S)),
            median_ms(BareCluster(REQUESTS_PER_S)),
        )
        for _ in range(RUNS)
    ]
    ours, bare = map(statistics.median, zip(*runs, strict=True))
    yield Figure(
        "arrival to grant, median",
        f"{ours:.2f} ms, {ours / bare:.2f} times the baseline",
        f"bare aiomqtt: {bare:.2f} ms",
        f"at most {MOST_DELAY} times",
        met=ours <= MOST_DELAY * bare,
    )

    simulated = simulated_cost(ring, DURATION)
    for speedup in SPEEDUPS:
        with mosquitto() as broker:
            options = "--speedup", speedup, "--duration", DURATION, "--broker", broker.url
            live = whittlecdn_json("run", "ring", *options, "--log-level", "warning")
        gap = live["cost"] / simulated - 1
        has_target = speedup == SPEEDUPS[0]
        yield Figure(
            f"cost of `ring` live at speed-up {speedup}",
            f"{live['cost']:.1f} ({gap:+.1%})" + (", with a warning" if live["warnings"] else ""),
            f"simulated: {simulated:.1f}",
            "within 5%" if has_target else "",
            met=abs(gap) <= 0.05 if has_target else None,
        )
