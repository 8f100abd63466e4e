import math

import pytest

from testkit.networks import network, two_speeds
from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.idle import IdleMeter, count_bid, fill_in_unknown, weigh_shares
from whittlecdn.scheduling.sized import weighs_idle


def alternate(meter, idle_s, busy_s, requests, now=0.0):
    """One client that pauses between its downloads, and so always finds the server idle."""
    for _ in range(requests):
        count_bid(meter, True, now := now + idle_s)
        count_bid(meter, False, now := now + busy_s)
    return now


def test_the_share_is_of_time_and_not_of_arrivals():
    alternate(meter := IdleMeter(), 1, 3, 1000, now=1e6)
    assert meter.share == pytest.approx(0.25, abs=0.001)


def test_a_server_says_nothing_until_it_has_a_sample():
    alternate(meter := IdleMeter(), 1, 3, 15)
    assert math.isnan(meter.share)


def test_a_quiet_night_is_forgotten_as_soon_as_any_other_sample():
    now = alternate(meter := IdleMeter(), 0, 1, 1000)
    alternate(meter, 0, 1, 32, now + 1e9)
    assert 0 < meter.share < 0.04


def test_it_follows_a_change_within_two_thousand_arrivals():
    now = alternate(meter := IdleMeter(), 9, 1, 5000)
    alternate(meter, 1, 9, 2000, now)
    assert meter.share == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("heard", "counted"),
    [([0.2, math.nan, 0.6], [0.2, 0.4, 0.6]), ([math.nan] * 2, [1, 1]), ([0, math.nan], [0, 0])],
)
def test_a_server_that_says_nothing_counts_as_average(heard, counted):
    fill_in_unknown(heard, idle := heard.copy())
    assert idle == pytest.approx(counted)


def test_shares_are_rates_weighed_by_idleness():
    weigh_shares([4, 1], [0.02, 0.62], factors := [0, 0])
    # The weights are 4 × 0.04^1.5 and 0.64^1.5, which are as 1 to 16.
    assert [0.8 * factors[0], 0.2 * factors[1]] == pytest.approx([1 / 17, 16 / 17])


def test_only_shares_that_steer_are_weighed():
    def weighed(*files):
        scenario = network([1, 1], [{"arrival_rate": 0.1} | file for file in files])
        return weighs_idle(Replica.of(scenario, "f0", "s0"))

    assert weighs_idle(Replica.of(two_speeds(), "f0", "s0"))
    assert not weighed({"servers": [0, 1]}, {"servers": [0, 1]})
    assert not weighed({"servers": [0, 1], "cost": 1000}, {"servers": [0]})
