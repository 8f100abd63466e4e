"""`tune` as a library: how near the optimum it comes, and what it does when it gains nothing."""

import itertools

import numpy as np
import pytest

from testkit.known_costs import KNOWN_COSTS
from testkit.networks import network, ring_of, small_random
from whittlecdn.evaluation import InputError, Scenario, load_scenario, simulate, solve, tune, tuning
from whittlecdn.evaluation.inputs import quietly
from whittlecdn.evaluation.tuner.budget import Budget
from whittlecdn.evaluation.tuner.fitting import _longest_path
from whittlecdn.evaluation.tuner.tables import imitation, tables_of
from whittlecdn.evaluation.tuner.validation import validate
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.stability import bottleneck

W = load_scenario("w")


@pytest.fixture(scope="module")
def tuned_w():
    return tune(W, budget=10)


@pytest.mark.parametrize(("name", "most_gap"), [("pair", 0.005), ("mixed", 0.02)])
def test_tables_come_near_the_known_optimum(name, most_gap):
    tuned, known = tune(name), KNOWN_COSTS[name]
    assert (tuned.method, tuned.improved, tuned.warnings) == ("exact", True, [])
    assert solve(name, tuned.policy).cost == tuned.cost <= known["optimal"] * (1 + most_gap)
    assert tuned.optimal == pytest.approx(known["optimal"], rel=1e-3)
    assert tuned.gain == pytest.approx(1 - tuned.cost / known["whittle"], abs=1e-3)


def test_they_do_on_w_where_the_index_fails(tuned_w):
    assert tuned_w.method == "exact"
    assert tuned_w.cost <= KNOWN_COSTS["w"]["optimal"] * 1.05


@pytest.mark.parametrize("seed", [1, 9, 11, 14, 21, 23, 24, 29])
def test_they_do_on_random_networks_and_never_lose_to_a_baseline(seed):
    scenario = small_random(seed)
    cost = solve(scenario, tune(scenario, budget=5).policy).cost
    assert cost <= solve(scenario, "optimal").cost * 1.02
    assert cost <= min(solve(scenario, name).cost for name in ("whittle", "max-weight")) * 1.005


def test_they_stay_stable_when_each_rate_moves_by_a_fifth(tuned_w):
    for factors in itertools.product([0.8, 1.2], repeat=len(W.files)):
        moved = W.scaled(dict(zip(W.files, factors, strict=True)))
        assert bottleneck(moved).stable
        assert simulate(moved, tuned_w.policy, duration=150_000, replications=2).stable


def test_the_longest_path_is_the_best_of_all_interleavings():
    shape = (3, 2, 4)
    gains = np.random.default_rng(0).normal(size=(len(shape), *shape))

    def total(path):
        points = np.eye(len(shape), dtype=int)[list(path)].cumsum(axis=0)
        return sum(gains[axis, *point] for axis, point in zip(path, points, strict=True))

    steps = [axis for axis, size in enumerate(shape) for _ in range(size - 1)]
    found = _longest_path(gains.reshape(len(shape), -1), np.array(shape))
    assert tuple(found) == max(set(itertools.permutations(steps)), key=total)


def test_the_search_by_simulation_gains_on_requests_that_it_never_saw():
    files = {name: dict(file, sizes={"distribution": "fixed"}) for name, file in W.files.items()}
    scenario, fractions = Scenario(servers=W.servers, files=files), []
    tuned = tune(scenario, budget=4, progress=fractions.append)
    assert (tuned.method, tuned.improved, tuned.optimal) == ("simulated", True, None)
    assert tuned.gain > tuned.gain_ci95 > 0
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1

    def cost(policy):
        return simulate(scenario, policy, seed=99, duration=250_000, replications=2).cost

    assert cost(tuned.policy) < min(cost("whittle"), cost("max-weight"))


def test_a_seed_gives_the_same_tables_again():
    scenario = small_random(11)
    first, again, other = (
        tune(scenario, budget=0.1, seed=seed, order="shortest").tables for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(("size", "method"), [(1, "exact"), (20, "simulated")])
def test_where_servers_have_no_choice_it_says_that_it_gained_nothing(size, method):
    tuned = tune(ring_of(size, replicas=1, load=0.5), budget=0.1)
    assert (tuned.method, tuned.improved) == (method, False)
    assert tuned.cost == pytest.approx(min(tuned.baselines.values()))
    assert "no gain" in tuned.warnings[0]


@pytest.mark.parametrize(("name", "better"), [("pair", "whittle"), ("mixed", "max-weight")])
def test_bad_tables_give_way_to_a_copy_of_the_better_baseline(monkeypatch, name, better):
    scenario = load_scenario(name)
    replicas = sum(len(file.servers) for file in scenario.files.values())
    shortest_first = tables_of(scenario, [-np.arange(30.0)] * replicas, np.ones(2))
    monkeypatch.setattr(tuning, "fit_tables", lambda *_: shortest_first)
    tuned = tune(scenario)
    assert tuned.warnings == [f"tuning found no gain over {better}, so the tables copy {better}"]
    assert solve(scenario, tuned.policy).cost == pytest.approx(KNOWN_COSTS[name][better], rel=2e-3)


def test_a_copy_that_only_happens_to_cost_less_is_not_taken_for_faithful():
    lucky, faithful = [80, 110], [100, 100]
    answers = iter([[100, 100], [200, 200], [300, 300], lucky, faithful])
    verdict = validate(imitation(W, POLICIES["whittle"], 1), W, lambda _: next(answers), quietly)
    assert (verdict.imitates, verdict.costs) == ("whittle", faithful)


@pytest.mark.parametrize(("load", "rare_size"), [(0.995, 1), (0.7, 1e5)])
def test_checks_too_short_for_the_queues_to_settle_are_owned_up_to(load, rare_size):
    files = [
        {"arrival_rate": 1 / size, "mean_size": size, "servers": [0]} for size in (1, rare_size)
    ]
    tuned = tune(network([1], files, load), budget=0.1, order="shortest")
    assert any("before the queues had settled" in warning for warning in tuned.warnings)


def test_when_time_runs_out_the_result_is_still_checked(monkeypatch):
    hours = itertools.count(step=3600)
    monkeypatch.setattr(tuning, "Budget", lambda seconds: Budget(seconds, lambda: next(hours)))
    tuned = tune("pair", budget=1, order="shortest")
    assert tuned.cut_short
    assert any("budget ran out" in warning for warning in tuned.warnings)
    assert tuned.cost <= min(tuned.baselines.values()) * 1.005


@pytest.mark.parametrize("order", ["fifo", "shortest"])
def test_idle_parts_and_a_callable_cost_are_no_obstacle(order):
    files = [
        {"arrival_rate": 0.5, "servers": [0], "cost": lambda x: x**1.5},
        {"arrival_rate": 0.5, "servers": [0, 1], "cost": 1000},
        {"arrival_rate": 0, "servers": [1]},
    ]
    tuned = tune(network([1, 1, 1], files), budget=0.1, order=order)
    assert tuned.cost <= min(cost for cost in tuned.baselines.values() if cost) * 1.005


@pytest.mark.parametrize(
    ("scenario", "settings", "fault"),
    [
        (W.scaled({"f1": 3}), {}, "f1"),
        (W.scaled(0), {}, "no traffic to tune for"),
        (W, {"budget": 0}, "the budget must be above 0"),
        (W, {"budget": float("nan")}, "the budget must be above 0"),
        (W, {"order": "lifo"}, "unknown order"),
        (W, {"seed": -1}, "seed cannot be negative"),
    ],
)
def test_bad_input_is_refused(scenario, settings, fault):
    with pytest.raises(InputError, match=fault):
        tune(scenario, **settings)
