"""`tune` on `ring`, which is too large to solve."""

from benchmarks.tuned_policies import on_large_network
from whittlecdn.evaluation import load_scenario

LEAST_GAIN = 0.005


def measure():
    yield from on_large_network("`ring`", load_scenario("ring"), LEAST_GAIN)
