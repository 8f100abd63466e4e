"""The prediction that the measured cost is drawn beside."""

import numpy as np
import pytest

from testkit.known_costs import KNOWN_COSTS
from tests.monitor.watched import TRIO, Watched
from whittlecdn.monitor.forecast import offered_rates
from whittlecdn.monitor.forecaster import Forecaster, predict_in_child
from whittlecdn.monitor.offered_cost import cost_at_rates
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario_file import load_scenario

STATED = np.array([0.1, 0.2, 0.1])


def test_chance_alone_rarely_moves_the_rates_off_the_scenarios():
    draws = np.random.default_rng(1).poisson(STATED * 1000, size=(500, 3))
    moved = sum(offered_rates(STATED, None, counts, 1000) is not STATED for counts in draws)
    assert moved <= 5


@pytest.mark.parametrize(
    ("arrivals", "rates"),
    [([55, 95, 50], STATED / 2), ([300, 50, 50], [0.3, 0.05, 0.05]), ([1, 2, 0], None)],
    ids=["in proportion", "measured", "too few"],
)
def test_other_loads_get_the_simplest_rates_that_explain_them(arrivals, rates):
    found = offered_rates(STATED, None, np.array(arrivals), 1000)
    assert found is None if rates is None else found == pytest.approx(rates)


def test_an_estimate_stands_while_it_explains_the_arrivals():
    former = STATED / 2
    assert offered_rates(STATED, former, np.array([55, 99, 52]), 1000) is former


async def test_the_forecast_follows_the_load():
    async def predict(scenario, policy, rates):
        return 1000 * sum(rates)

    network = Watched()
    network.start_everything()
    forecaster = Forecaster(network.monitor, None, predict)
    network.finish(network.start_load(1000))
    await forecaster.refresh()
    assert network.monitor.forecast.cost == pytest.approx(400)

    network.run_for(12)
    await forecaster.refresh()
    forecast = network.monitor.forecast
    assert forecast.cost == pytest.approx(400 * network.snapshot().offered_share)
    assert forecast.cost < 250
    assert forecast.scenario_cost == pytest.approx(400)


async def test_the_child_process_gives_the_known_cost():
    cost = await predict_in_child(load_scenario("pair"), POLICIES["whittle"], [0.2, 0.1])
    assert cost == pytest.approx(KNOWN_COSTS["pair"]["whittle"], rel=1e-3)


def test_the_cost_at_other_rates():
    # One file type alone is an M/M/1 queue of rate 0.5.
    whittle = POLICIES["whittle"]
    assert cost_at_rates(TRIO, whittle, [0.25, 0, 0]) == pytest.approx(10, rel=1e-3)
    assert cost_at_rates(TRIO, whittle, [0.6, 0, 0]) is None
