import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whittlecdn.scheduling.bids import FINITE_TIER, UNBOUNDED_TIER, Replica
from whittlecdn.scheduling.index import whittle_bids, whittle_index
from whittlecdn.scheduling.paper_iteration import gain_from_serving, iterated_index, relative_values
from whittlecdn.scheduling.scenario import FileType
from whittlecdn.scheduling.scenario_file import load_scenario

quickly = settings(max_examples=40)


def replica(arrival_rate, own, others, mean_size=1.0, cost=1):
    file_type = FileType(arrival_rate=arrival_rate, mean_size=mean_size, cost=cost, servers=["s"])
    return Replica("f", "s", file_type, own, others)


@st.composite
def replicas(draw):
    own, others, size = (draw(st.floats(0.3, 3)) for _ in range(3))
    cost = draw(
        st.fixed_dictionaries({"weight": st.floats(0.1, 20), "power": st.floats(1, 3)})
        | st.just(lambda x: x * math.log1p(x))
    )
    return replica(draw(st.floats(0.05, 0.85)) * (own + others) / size, own, others, size, cost)


def index_at(name, file, server, length):
    return whittle_index(Replica.of(load_scenario(name), file, server), length)[-1]


@pytest.mark.parametrize(
    ("name", "file", "server", "exact"),
    [
        ("pair", "f1", "s1", [-26.0, -260.0, -17225.0]),
        ("mixed", "f1", "s1", [-5.185185185185185, -104.36031092821216, -10232.888889778305]),
        ("mixed", "f1", "s2", [-11.666666666666666, -408.3333333333333, -263958.3333333333]),
        ("mixed", "f2", "s2", [-7.5, -55.46296296296296, -727.5000000352874]),
        ("mixed", "f2", "s3", [-1.5, -8.0584, -83.05555555555556]),
        ("ring", "f2", "s2", [-75.0, -1480.3125, -172157801787.7934]),
        ("ring", "f2", "s3", [-33.333333333333336, -300.0, -18000.0]),
    ],
)
def test_indices_equal_those_from_rational_arithmetic(name, file, server, exact):
    found = [index_at(name, file, server, length) for length in (1, 5, 50)]
    assert found == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("name", ["pair", "trio", "ring", "w", "lopsided", "mixed"])
def test_every_index_equals_the_reference(name, shared):
    reference = json.loads(shared("reference/values.json").read_text())[name]["index"]
    exact = {
        (file, server, int(length)): value
        for file, servers in reference.items()
        for server, values in servers.items()
        for length, value in values.items()
    }
    assert exact
    assert {key: index_at(name, *key) for key in exact} == pytest.approx(exact, rel=1e-9)


@quickly
@given(replicas(), st.integers(1, 6))
def test_the_closed_form_is_the_fixed_point_of_the_papers_system(replica, length):
    intercept = gain_from_serving(replica, length, 0)
    slope = gain_from_serving(replica, length, 1) - intercept
    assert whittle_index(replica, length)[-1] == pytest.approx(intercept / (1 - slope), rel=1e-6)


@pytest.mark.parametrize("length", [1, 2, 5])
def test_the_papers_iteration_reaches_it(length):
    f1 = Replica.of(load_scenario("mixed"), "f1", "s2")
    assert iterated_index(f1, length) == pytest.approx(whittle_index(f1, length)[-1], rel=1e-8)


@quickly
@given(replicas(), st.integers(1, 5))
def test_the_value_function_is_convex_and_a_threshold_is_optimal(replica, threshold):
    at, after = whittle_index(replica, threshold + 1)[-2:]
    charge = (at + after) / 2
    steps = np.diff(relative_values(replica, threshold, charge)[:60])
    assert np.all(steps > 0)
    assert np.all(np.diff(steps) > -1e-9 * steps[1:])
    # Policy improvement changes nothing: serving pays exactly above the threshold.
    serving_pays = -replica.own_rate / replica.file_type.mean_size * steps < charge
    assert list(serving_pays) == [length > threshold for length in range(1, 60)]


@quickly
@given(replicas())
def test_the_index_falls_with_the_length(replica):
    assert np.all(np.diff(whittle_bids(replica).values(300)) < 0)


@pytest.mark.parametrize("power", [1, 2.5])
@pytest.mark.parametrize("others", [0.1, 0.3, 5.0])
def test_bids_stay_finite_and_ordered_at_a_million(others, power):
    table = whittle_bids(replica(0.3, 0.3, others, cost={"power": power}))
    values = table.values(10**6)[1:]
    assert np.all(np.isfinite(values))
    assert np.all(np.diff(values) < 0)


def test_a_dearer_queue_wins_where_both_indices_overflow():
    cheap, dear = (whittle_bids(replica(0.3, 0.3, 0.2, cost=cost)) for cost in (10, 10.001))
    assert dear.bid(10**6) < cheap.bid(10**6)
    assert dear.bid(10**6).as_index is None


def test_a_value_does_not_depend_on_how_far_the_table_has_grown():
    heavy = replica(0.999, 0.5, 0.5, cost={"power": 2})
    assert whittle_index(heavy, 3) == pytest.approx(whittle_index(heavy, 5000)[:3], rel=1e-12)


@pytest.mark.parametrize("slack", [1e-2, 1e-5, 1e-9])
def test_a_quadratic_cost_is_right_up_to_saturation(slack):
    r = 1 - slack
    second_moment = (1 + r) / (1 - r) ** 2
    index = whittle_index(replica(r, 0.5, 0.5, cost={"power": 2}), 1)[0]
    assert index == pytest.approx(-second_moment, rel=1e-5)


def test_indices_that_are_equal_on_paper_tie():
    assert whittle_bids(replica(0.1 + 0.2, 0.3, 0.3)).bid(7) == whittle_bids(
        replica(0.3, 0.3, 0.3)
    ).bid(7)


@pytest.mark.parametrize(
    "unbounded",
    [
        replica(0.1, 1, 0),
        replica(0.3, 0.1, 0.2),
        replica(0.8, 0.5, 0.5, cost=lambda x: 2.0**x),
    ],
    ids=["sole replica", "saturated", "infinite expected cost"],
)
def test_a_queue_without_a_finite_index_ranks_first(unbounded):
    bid = whittle_bids(unbounded).bid(1)
    assert bid.tier == UNBOUNDED_TIER
    assert bid < whittle_bids(replica(0.3, 0.3, 0.1, cost=1e9)).bid(1000)


def test_such_queues_rank_by_marginal_cost_over_size():
    def bid(cost, size, length):
        return whittle_bids(replica(0, 1, 0, size, cost)).bid(length)

    assert bid(3, 8e9, 1) < bid(2, 8e9, 50) == bid(1, 4e9, 1)
    assert bid({"power": 2}, 1, 3) == bid(5, 1, 1)


def test_a_file_type_without_arrivals_has_an_index():
    idle = replica(0, own=2, others=4, cost=3)
    assert whittle_bids(idle).tier == FINITE_TIER
    assert whittle_index(idle, 3) == pytest.approx([-1.5, -3, -4.5])
