"""A thousand file types live, and the price of a request as the cluster grows."""

import time

from benchmarks.figures import Figure
from benchmarks.live import (
    LiveCluster,
    broker_counts,
    cores_used,
    cpu_s,
    large_scenario,
    memory_mb,
    simulated_cost,
)

REQUESTS_PER_S = 200
SIZES = 100, 1000, 10_000
SETTLE_S, WINDOW_S = 12, 10
RUN_S = 40
IDLE_S = 10


def per_request(types):
    """Messages published, messages delivered and CPU microseconds, in the middle of a run."""
    with LiveCluster.at_rate(large_scenario(types), REQUESTS_PER_S) as cluster:
        load = cluster.start_load(SETTLE_S + WINDOW_S + 5)
        processes = cluster.queues, cluster.servers, load, cluster.broker.process

        def read():
            return *broker_counts(cluster.broker), 1e6 * cpu_s(*processes), time.monotonic()

        time.sleep(SETTLE_S)
        before = read()
        time.sleep(WINDOW_S)
        *spent, wall_s = (last - first for first, last in zip(before, read(), strict=True))
    return [amount / (wall_s * REQUESTS_PER_S) for amount in spent]


def a_thousand_file_types():
    scenario = large_scenario(1000)
    with LiveCluster.at_rate(scenario, REQUESTS_PER_S) as cluster:
        start_s, agents = cluster.start_s, (cluster.queues, cluster.servers)
        load = cluster.start_load(RUN_S)
        busy = cores_used([*agents, cluster.broker.process], RUN_S - 1)
        most_mb = max(map(memory_mb, [*agents, load]))
        result = load.result()
        idle = cores_used([*agents, cluster.broker.process], IDLE_S)
    with LiveCluster.at_rate(large_scenario(30), REQUESTS_PER_S) as small:
        small_start_s, small_mb = small.start_s, memory_mb(small.queues)

    simulated = simulated_cost(scenario, result["duration"])
    gap = result["cost"] / simulated - 1
    done, sent = result["requests_done"], result["requests_sent"]
    yield Figure(
        "start of 1,000 file types on 100 servers",
        f"{start_s:.1f} s",
        f"30 file types: {small_start_s:.1f} s",
        "at most 3 times",
        met=start_s <= 3 * small_start_s,
    )
    yield Figure("requests done", f"{done:,}", f"sent: {sent:,}", "all", met=done == sent)
    yield Figure(
        f"cost at {REQUESTS_PER_S} requests per second",
        f"{result['cost']:.1f} ({gap:+.1%})",
        f"simulated: {simulated:.1f}",
        "within 5%",
        met=abs(gap) <= 0.05,
    )
    yield Figure(
        "share of a core when idle, with the broker",
        f"{idle:.1%}",
        f"under that load: {busy:.0%}",
        "at most a tenth",
        met=idle <= busy / 10,
    )
    yield Figure(
        "largest process",
        f"{most_mb:.0f} MB",
        f"30 file types: {small_mb:.0f} MB",
        "at most 1.5 times",
        met=most_mb <= 1.5 * small_mb,
    )


def measure():
    yield from a_thousand_file_types()
    names = "messages published", "messages delivered", "CPU µs"
    for name, amounts in zip(names, zip(*map(per_request, SIZES), strict=True), strict=True):
        spread = max(amounts) / min(amounts)
        yield Figure(
            f"{name} per request at 100, 1,000 and 10,000 file types",
            ", ".join(f"{amount:.4g}" for amount in amounts),
            f"largest over smallest: {spread:.2f}",
            "at most 1.5",
            met=spread <= 1.5,
        )
