"""The exact solver, against independent figures and textbook formulas."""

import itertools

import numpy as np
import pytest

from testkit.known_costs import KNOWN_COSTS
from testkit.networks import network, ring_of, small_random
from whittlecdn.evaluation import InputError, Policy, Scenario, load_scenario, solve
from whittlecdn.evaluation.exact.cutoffs import settle
from whittlecdn.scheduling.policies import POLICIES

# The chains of three queues take seconds each. `make bench ONLY=solve` checks them all.
SLOW = set(
    itertools.product(
        ["trio", "w", "lopsided"], ["optimal", "whittle", "uniform-busy", "weighted-busy"]
    )
) - {("trio", "whittle"), ("w", "optimal")}


def priority_to(file):
    return Policy.from_index(f"{file} first", lambda replica, _: replica.file != file)


@pytest.mark.parametrize(
    ("name", "policy"),
    [(n, p) for n, costs in KNOWN_COSTS.items() for p in costs if (n, p) not in SLOW],
)
def test_costs_equal_the_reference(name, policy):
    known, solution = KNOWN_COSTS[name][policy], solve(name, policy)
    assert solution.stable == (known is not None)
    assert solution.cost == (known and pytest.approx(known, rel=1e-3))


@pytest.mark.parametrize("load", [0.01, 0.5, 0.9, 0.995])
@pytest.mark.parametrize("power", [1, 2])
def test_the_error_estimate_covers_the_true_error_of_one_queue(load, power):
    queue = network([2], [{"arrival_rate": 2 * load, "cost": {"power": power}, "servers": [0]}])
    true = load / (1 - load) if power == 1 else load * (1 + load) / (1 - load) ** 2
    solution = solve(queue)
    assert abs(solution.cost - true) <= solution.error <= 1e-3 * true


def test_the_optimum_of_a_fully_pooled_network_is_the_c_mu_rule():
    """`pair` is then one server of rate 0.4, on which f1 pre-empts f2."""
    best = solve("pair", "optimal")
    assert best.file_costs == pytest.approx({"f1": 13 * 1, "f2": 10 * (3 - 1)}, rel=1e-3)
    assert abs(best.cost - 33) <= best.error
    assert solve("pair", priority_to("f1")).cost == pytest.approx(33, rel=1e-3)
    assert solve("pair", priority_to("f2")).cost == pytest.approx(10 / 3 + 13 * 8 / 3, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-200, 1e-12, 1, 1e200])
def test_a_users_index_ranks_alike_in_any_unit(unit):
    index = {"f1": -unit, "f2": -1.000001 * unit}
    second_first = solve("pair", Policy.from_index("mine", lambda replica, _: index[replica.file]))
    assert second_first.file_costs["f2"] == pytest.approx(10 / 3, rel=1e-3)


def test_no_policy_beats_the_optimum():
    scenarios = (s for s in map(small_random, itertools.count()) if len(s.files) == 2)
    for scenario in itertools.islice(scenarios, 5):
        best = solve(scenario, "optimal").cost
        # `max-weight` is stable wherever any policy is. The others may have no cost.
        assert solve(scenario, "max-weight").cost >= best * (1 - 1e-3)
        for policy in ("whittle", "uniform-busy", "weighted"):
            assert (solve(scenario, policy).cost or np.inf) >= best * (1 - 1e-3)


def test_the_recursion_for_balanced_fairness_equals_its_chain():
    files = [
        {"arrival_rate": 1.2, "mean_size": 0.5, "cost": 3, "servers": [0]},
        {"arrival_rate": 0.7, "mean_size": 2, "servers": [0, 1]},
    ]
    scenario = network([1, 2], files)
    chain = settle(scenario, POLICIES["balanced-fair"])
    by_recursion = solve(scenario, "balanced-fair").file_costs
    assert chain.file_costs == pytest.approx(list(by_recursion.values()), rel=1e-3)


def test_a_policy_that_starves_a_queue_is_unstable_though_the_network_is_not():
    """With priority, f1 takes server 0 half of the time, and f0 needs 60% of it."""
    files = [{"arrival_rate": 0.6, "servers": [0]}, {"arrival_rate": 1.0, "servers": [0, 1]}]
    scenario = network([1, 1], files)
    starving = solve(scenario, priority_to("f1"))
    assert (starving.stable, starving.cost) == (False, None)
    assert "f0" in starving.method
    assert solve(scenario, priority_to("f0")).stable


def test_a_policy_that_only_just_keeps_up_is_stable():
    files = [{"arrival_rate": 0.49, "servers": [0]}, {"arrival_rate": 1.0, "servers": [0, 1]}]
    assert solve(network([1, 1], files), priority_to("f1")).stable


@pytest.mark.parametrize("policy", ["whittle", "optimal", "balanced-fair", "random"])
def test_an_overloaded_network_is_unstable_under_any_policy(policy):
    solution = solve(load_scenario("pair").scaled(2), policy)
    assert (solution.stable, solution.cost) == (False, None)


def test_a_file_type_without_traffic_costs_nothing():
    scenario = load_scenario("pair").scaled({"f2": 0})
    for policy in ("whittle", "optimal", "balanced-fair", "weighted"):
        assert solve(scenario, policy).file_costs == pytest.approx({"f1": 13, "f2": 0}, abs=0.01)


def one_file(**table):
    return network([1], [{"arrival_rate": 0.5, "servers": [0]} | table])


@pytest.mark.parametrize(
    ("scenario", "policy", "reason"),
    [
        ("ring", "whittle", r"10 queues need about 10\^\d+ states"),
        ("ring", "optimal", "too large"),
        (ring_of(1000, 2, 0.5), "whittle", "1,000 queues"),
        (ring_of(21, 2, 0.5), "balanced-fair", r"2\^21 sets"),
        ("mixed", "balanced-fair", "linear costs"),
        ("pair", "random-busy", "more than the queue lengths"),
        ("pair", "least-conn", "more than the queue lengths"),
        (one_file(sizes="pareto"), "whittle", "pareto"),
        (one_file(paths="/*"), "whittle", "leaves out the mean_size of f0"),
        (Scenario(**dict(one_file()) | {"cycle": {"swing": 0.5}}), "whittle", "vary in time"),
    ],
)
def test_what_has_no_exact_answer_points_to_simulate(scenario, policy, reason):
    with pytest.raises(InputError, match=f"{reason}.*use `simulate`"):
        solve(scenario, policy)
