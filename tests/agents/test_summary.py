"""A load generator's warnings name what really happened to its run."""

import re

import pytest

from tests.support.virtual import VirtualNetwork
from whittlecdn.scheduling.scenario_file import load_scenario

TRIO = load_scenario("trio")


class Run:
    """A minute of load at Compose's speed-up, with a process for each agent."""

    def __init__(self, delay=0.001):
        self.network = VirtualNetwork(TRIO, speedup=20.0, delay=delay)
        self.nodes = self.network.start_each_agent()
        self.load = self.network.start_load(1200)
        self.network.run_for(10)

    def warnings(self):
        result = self.network.finish(self.load)
        assert result.requests_done == result.requests_sent
        return result.warnings


def outage_in(warning):
    name, seconds = re.match(r"An agent was down: (\S+) for (\S+) s\.", warning).groups()
    return name, pytest.approx(float(seconds), abs=2.5)


def test_an_undisturbed_run_has_no_warning():
    assert Run().warnings() == []


def test_a_slow_broker_is_blamed_on_the_speed_up():
    (warning,) = Run(delay=0.05).warnings()
    assert warning.startswith("The agents fell behind the clock")


def test_a_killed_queue_is_named_and_its_cost_qualified():
    run = Run()
    run.network.kill(run.nodes["f2"])
    run.network.run_for(20)
    run.network.start(queues=["f2"])
    outage, cost = run.warnings()
    assert outage_in(outage) == ("queue-f2", 20)
    assert cost == "The cost of f2 covers only the time since its queue was restarted."


@pytest.mark.parametrize("fault", ["frozen", "cut_off"])
@pytest.mark.parametrize(("name", "agent"), [("f2", "queue-f2"), ("s1", "server-s1")])
def test_a_silent_agent_is_named(fault, name, agent):
    run = Run()
    setattr(run.nodes[name], fault, True)
    run.network.run_for(20)
    run.nodes[name].cut_off = False
    run.network.thaw(run.nodes[name])
    (warning,) = run.warnings()
    assert outage_in(warning) == (agent, 20)


def test_a_server_that_never_returns_is_named():
    run = Run()
    run.network.run_for(45)
    run.network.kill(run.nodes["s1"])
    (warning,) = run.warnings()
    assert outage_in(warning) == ("server-s1", run.network.now - 55)


def test_a_lost_broker_is_not_blamed_on_each_agent():
    run = Run()
    run.network.crash_broker()
    run.network.run_for(20)
    run.network.broker_up = True
    (warning,) = run.warnings()
    assert re.match(r"No agent could be reached for 2[01] s, so the broker", warning)


def test_an_outage_does_not_hide_a_slow_broker():
    run = Run(delay=0.05)
    run.nodes["f2"].frozen = True
    run.network.run_for(20)
    run.network.thaw(run.nodes["f2"])
    lag, outage = run.warnings()
    assert float(re.search(r"\((\S+) ms\)", lag)[1]) == pytest.approx(100, rel=0.1)
    assert outage_in(outage) == ("queue-f2", 20)
