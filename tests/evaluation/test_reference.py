import math

import numpy as np
import pytest

from testkit.known_costs import KNOWN_COSTS
from whittlecdn.agents.load import Plan
from whittlecdn.evaluation import simulate
from whittlecdn.evaluation.reference import is_quick_to_simulate, reference_for
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario_file import load_scenario
from whittlecdn.workload.requests import Window
from whittlecdn.workload.synthetic import Synthetic

PAIR = load_scenario("pair")


def plan_of(scenario, duration, seed=3):
    return Plan(Synthetic(scenario), Window(duration, 0), seed)


def test_every_policy_gets_the_runs_own_requests():
    reference = reference_for(PAIR, POLICIES["max-weight"], Discipline(), plan_of(PAIR, 500))
    assert [costs.policy for costs in reference.costs] == ["max-weight", "whittle", "least-conn"]
    for costs in reference.costs:
        alone = simulate(PAIR, costs.policy, duration=500, warmup=0, seed=3, replications=1)
        assert costs.same_requests == alone.cost
    assert reference.costs[1].long_run == pytest.approx(KNOWN_COSTS["pair"]["whittle"], rel=1e-3)


@pytest.mark.slow
def test_the_spread_holds_nine_in_ten_fresh_runs():
    spread = reference_for(PAIR, POLICIES["whittle"], Discipline(), plan_of(PAIR, 500)).spread
    fresh = np.array(simulate(PAIR, duration=500, warmup=0, seed=4, replications=500).costs)
    assert np.mean((spread.low < fresh) & (fresh < spread.high)) == pytest.approx(0.9, abs=0.05)
    own = simulate(PAIR, duration=500, warmup=0, seed=3, replications=1).cost
    assert np.mean(fresh < own) == pytest.approx(spread.cheaper, abs=0.08)


@pytest.mark.slow
def test_an_overloaded_network_has_no_long_run_cost():
    hot = PAIR.scaled(5)
    reference = reference_for(hot, POLICIES["whittle"], Discipline(), plan_of(hot, 50))
    assert all(costs.same_requests > 0 and costs.long_run is None for costs in reference.costs)


@pytest.mark.parametrize(("duration", "is_quick"), [(1e4, True), (1e9, False), (math.inf, False)])
def test_a_long_run_is_not_simulated(duration, is_quick):
    assert is_quick_to_simulate(plan_of(PAIR, duration)) is is_quick
