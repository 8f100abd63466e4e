"""The bids of `sized`, against figures worked by hand."""

import pytest

from testkit.networks import network
from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario_file import load_scenario

SIZED = POLICIES["sized"]
MB = 10**6


def bid(scenario, file, server, length, work_left, live=None):
    return SIZED.bid(SIZED.bids(Replica.of(scenario, file, server, live)), length, work_left)


def test_the_index_weighs_cost_length_share_and_time_to_finish():
    """On `mixed`, the third request of f1 adds 2·(9 − 4) to its cost, and s1 has 2 of its 5."""
    mixed = load_scenario("mixed")
    assert bid(mixed, "f1", "s1", 3, 8.0).shown == pytest.approx(-10 * 3 * 0.4**2 / 4)
    assert bid(mixed, "f1", "s1", 3, 8.0, live={"s1"}).shown == pytest.approx(-10 * 3 / 4)


def test_it_needs_no_arrival_rates():
    w = load_scenario("w")
    assert bid(w, "f2", "s1", 4, 1.0) == bid(w.scaled(100), "f2", "s1", 4, 1.0)


def test_on_the_same_servers_no_flood_of_cheap_requests_outbids_a_dear_one():
    files = [{"arrival_rate": 1, "cost": cost, "servers": [0, 1]} for cost in (1, 1000)]
    site = network([10 * MB] * 2, files)
    dear = bid(site, "f1", "s0", 1, 20 * MB)
    assert dear.shown == pytest.approx(-500)
    assert dear < bid(site, "f0", "s0", 1_000_000, 5 * MB)


@pytest.mark.parametrize("cheap_on", [[0], [0, 1], [0, 1, 2]])
def test_on_other_servers_a_full_queue_does_not_outbid_a_thousand_times_its_cost(cheap_on):
    stored = {1: cheap_on, 1000: [0, 1], 2: [0], 3: [1]}
    files = [{"arrival_rate": 1, "cost": cost, "servers": on} for cost, on in stored.items()]
    site = network([10 * MB] * 3, files)
    cheap = bid(site, "f0", "s0", 10_000 if len(cheap_on) > 1 else 5000, 5 * MB)
    assert bid(site, "f1", "s0", 1, 20 * MB) < cheap


def test_a_leader_with_nothing_left_still_makes_a_finite_bid():
    assert bid(load_scenario("w"), "f1", "s1", 1, 0.0).as_index < -1e20
