"""What `sized` costs. benchmarks/bench_sized.py measures the same at greater length."""

import statistics

import pytest

from testkit.known_costs import KNOWN_COSTS
from testkit.networks import large_random
from whittlecdn.evaluation import InputError, Policy, load_scenario, simulate, solve


def shortest_first(scenario, policy, requests):
    duration = requests / scenario.total_arrival_rate()
    return simulate(scenario, policy, order="shortest", duration=duration, replications=1)


def test_it_beats_whittle_and_the_optimum_that_does_not_know_sizes():
    ratios = []
    for name in "pair", "trio", "ring", "w", "lopsided", "mixed":
        sized, whittle = (
            shortest_first(load_scenario(name), policy, 300_000).cost
            for policy in ("sized", "whittle")
        )
        ratios.append(sized / whittle)
        assert name == "ring" or sized <= 0.7 * KNOWN_COSTS[name]["optimal"]
    assert statistics.geometric_mean(ratios) <= 0.92
    assert max(ratios) <= 1.05


@pytest.mark.slow
@pytest.mark.parametrize("order", ["fifo", "shortest"])
def test_it_keeps_up_on_the_n_model_where_the_dearest_first_does_not(order):
    dearest = Policy.from_index("dearest", lambda replica, _: replica.file != "a")
    options = {"order": order, "duration": 200_000, "replications": 2}
    assert simulate("n-model", "sized", **options).stable
    assert not simulate("n-model", dearest, **options).stable


@pytest.mark.parametrize("sizes", ["exponential", "pareto"])
def test_it_keeps_up_on_random_networks_at_heavy_load(sizes):
    for seed in range(5):
        assert shortest_first(large_random(seed, 0.95, sizes), "sized", 200_000).stable


def test_solve_says_why_it_does_not_apply():
    with pytest.raises(InputError, match=r"sized bids by the work left .* use `simulate`"):
        solve("pair", "sized")
