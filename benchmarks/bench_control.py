"""What scheduling a request costs at 1,000 requests a second, beside the released commit."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.figures import Figure, released_code
from benchmarks.live import LiveCluster, cores_used, large_scenario, simulated_cost
from testkit.release import FIRST_RELEASE

REQUESTS_PER_S = 1000
RUN_S, SETTLE_S = 12, 2
RUNS = 5
MOST_GAP = 0.5
MOST_CPU = 0.7
"""Above what is reached, since a busy host makes the release batch its messages too."""


class Run(NamedTuple):
    cpu_us: float
    result: dict


def run(scenario, variables=None):
    """CPU is that of the queues, the servers, the load generator and the broker."""
    with LiveCluster.at_rate(scenario, REQUESTS_PER_S, variables=variables) as cluster:
        load = cluster.start_load(RUN_S)
        processes = cluster.queues, cluster.servers, load, cluster.broker.process
        time.sleep(SETTLE_S)
        cores = cores_used(processes, RUN_S - SETTLE_S - 1)
        return Run(1e6 * cores / REQUESTS_PER_S, load.result())


def median_and_range(values, form):
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def compared(what, ours, released, form, most):
    ratio = statistics.median(ours) / statistics.median(released)
    return Figure(
        what,
        f"{median_and_range(ours, form)}, {ratio:.2f} times the baseline",
        f"released: {median_and_range(released, form)}",
        f"at most {most} times",
        met=ratio <= most,
    )


def measure():
    scenario = large_scenario(1000)
    with tempfile.TemporaryDirectory() as directory:
        variables = released_code(FIRST_RELEASE, Path(directory))
        # In turns, so that a drift in the machine's speed falls on both.
        pairs = [(run(scenario), run(scenario, variables)) for _ in range(RUNS)]
    versions = list(zip(*pairs, strict=True))
    results = [each.result for runs in versions for each in runs]
    simulated = simulated_cost(scenario, results[0]["duration"])

    cpus = ([each.cpu_us for each in runs] for runs in versions)
    yield compared("CPU µs per request", *cpus, ",.0f", MOST_CPU)
    gaps = ([each.result["cost"] / simulated - 1 for each in runs] for runs in versions)
    yield compared("live cost above the model's", *gaps, ".1%", MOST_GAP)
    done, sent = (sum(each[key] for each in results) for key in ("requests_done", "requests_sent"))
    yield Figure("requests done", f"{done:,}", f"sent: {sent:,}", "all", met=done == sent)
