"""A scenario's outages in a modelled cluster, in virtual time."""

import itertools
import random
from dataclasses import replace

import pytest

from tests.evaluation.traces import Listed
from tests.monitor.watched import Watched
from tests.support.virtual import VirtualNetwork
from whittlecdn.agents.host.downtime import MAX_NOTICES, Downtime
from whittlecdn.evaluation import simulate
from whittlecdn.protocol.messages import OUTAGE_LEASE_S, AgentId, OutageNotice, Role
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.scenario_file import load_scenario

TRIO = load_scenario("trio")


def with_outages(scenario, *outages):
    planned = [dict(zip(("server", "start", "duration"), each, strict=True)) for each in outages]
    return Scenario(servers=scenario.servers, files=scenario.files, outages=planned)


def run_until_sending(network):
    network.run_until(lambda: any(line["event"] == "started sending" for line in network.logs))


class Trio(Watched):
    """In real time. Only the generator's scenario has the outages."""

    def __init__(self, *outages, duration=32, workload=None, **settings):
        super().__init__(speedup=1.0, **settings)
        self.queues, self.servers = self.start(TRIO.files), self.start(servers=TRIO.servers)
        self.start_monitor()
        self.run_for(1)
        self.planned = replace(self.cluster, scenario=with_outages(TRIO, *outages))
        self.load = self.start_load(duration, 0, workload=workload, cluster=self.planned)
        self.generator = self.nodes[-1]
        run_until_sending(self)
        self.began, self.changes, self._live = self.now, [], {"s1", "s2"}
        self.on_step.append(self._note_change)

    def _note_change(self, *_):
        if (live := self.queues.agents[0].live_servers) != self._live:
            self._live = set(live)
            self.changes.append((round(self.now - self.began, 6), " ".join(sorted(live))))


def test_peers_lose_and_find_just_that_server_of_a_process_on_time():
    trio = Trio(("s2", 10, 20))
    trio.run_for(15)
    assert {name: view.up for name, view in trio.monitor.servers.items()} == {
        "s1": True,
        "s2": False,
    }
    assert trio.finish(trio.load).warnings == []
    assert trio.changes == [(10, "s1"), (30, "s1 s2")]
    assert not trio.monitor.down
    warned = {line["agent"] for line in trio.logs if line["level"] == "warning"}
    assert warned == {"queue-f1+2", "monitor-m"}


def test_outages_that_overlap_or_touch_are_one():
    trio = Trio(("s2", 0, 0.1), ("s2", 0.1, 5.9), ("s2", 3, 1), ("s1", 5, 2), ("s2", 6.5, 0.01))
    assert trio.finish(trio.load).warnings == []
    assert trio.changes[-5:] == [(5, ""), (6, "s2"), (6.5, ""), (6.51, "s2"), (7, "s1 s2")]
    assert all(change == (0, "s1") for change in trio.changes[:-5])


@pytest.mark.parametrize("policy", ["whittle", "uniform"])
def test_an_outage_costs_what_a_kill_and_a_restart_do(policy):
    def cost(*outages, kill):
        network = VirtualNetwork(with_outages(TRIO, *outages), policy, speedup=100.0)
        nodes = network.start_each_agent()
        load = network.start_load(300)
        run_until_sending(network)
        if kill:
            network.at(network.now + 1.2, network.kill, nodes["s2"])
            network.at(network.now + 2.3, network.start, (), ["s2"])
        return network.finish(load).cost

    planned = cost(("s2", 120, 110), kill=False)
    assert planned == pytest.approx(cost(kill=True), rel=1e-6)
    assert planned > 1.5 * cost(kill=False)


@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("trio", "whittle"),
        ("w", "whittle"),
        ("trio", "sized"),
        ("w", "uniform"),
    ],
)
def test_agents_and_simulator_agree_on_the_same_requests(name, policy):
    """The second outage overlaps the first, and the last outlasts the arrivals."""
    scenario = load_scenario(name)
    end = 100 / scenario.total_arrival_rate()
    shares = ("s2", 0.2, 0.2), ("s1", 0.35, 0.1), ("s1", 0.9, 0.2)
    scenario = with_outages(scenario, *((s, a * end, b * end) for s, a, b in shares))
    network = VirtualNetwork(scenario, policy)
    network.start(queues=scenario.files, servers=scenario.servers)
    live = network.finish(network.start_load(end, record=True))
    simulated = simulate(scenario, policy, duration=end, replications=1, record=True)
    assert live.warnings == []
    assert live.cost == pytest.approx(simulated.cost, rel=1e-6)
    ours, theirs = (run.records.requests()["departure"] for run in (live, simulated))
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_lost_late_and_doubled_notices_do_not_move_an_outage():
    trio, chance = Trio(("s2", 10, 20)), random.Random(1)
    copies = [[], [], [0], [0], [0.7], [0, 0.3]]
    trio.delays = lambda topic: chance.choice(copies) if "/outage/" in topic else [0]
    assert trio.finish(trio.load).warnings == []
    assert trio.changes == [(10, "s1"), (30, "s1 s2")]


def test_a_lost_heartbeat_delays_the_news_by_one_more():
    trio = Trio(("s2", 10, 20))
    trio.delays = lambda topic: (
        [] if "/server/beat/" in topic and round(trio.now - trio.began, 6) in {10, 30} else [0]
    )
    assert trio.finish(trio.load).warnings == []
    assert [time for time, _ in trio.changes] == pytest.approx([10.5, 30.5], abs=0.15)


def test_a_server_comes_back_if_the_generator_dies_and_later_outages_are_off():
    trio = Trio(("s2", 10, 1000), ("s1", 20, 5))
    trio.run_for(15)
    trio.kill(trio.generator, will=False)
    trio.run_for(20)
    assert trio.changes == [(10, "s1"), (pytest.approx(15 + OUTAGE_LEASE_S, abs=0.11), "s1 s2")]


def test_a_server_that_is_restarted_during_its_outage_stays_down():
    trio = Trio(("s2", 10, 20))
    trio.run_for(15)
    trio.kill(trio.servers)
    trio.start(servers=TRIO.servers)
    trio.run_for(1)
    assert trio.changes[-1] == (pytest.approx(15, abs=0.11), "s1")
    trio.finish(trio.load)
    assert trio.changes[-1] == (30, "s1 s2")


def test_the_generator_waits_out_a_long_outage_of_every_server():
    trio = Trio(("s1", 1, 80), ("s2", 1, 80), duration=5, workload=Listed([(2.0, 0, 1.0)]))
    result = trio.finish(trio.load)
    assert (result.failure, result.warnings) == (None, [])
    assert result.mean_time == pytest.approx(79 + 1 / 0.5)


def test_a_fault_beside_an_outage_is_still_reported():
    trio = Trio(("s2", 10, 20), duration=60, workload=Listed([(2.0, 0, 1.0)]))
    trio.at(trio.began + 40, trio.kill, trio.servers)
    trio.at(trio.began + 45, trio.start, (), TRIO.servers)
    (warning,) = trio.finish(trio.load).warnings
    assert "server-s1 for 5 s" in warning
    assert "server-s2 for 5 s" in warning


def test_a_server_that_does_not_obey_stays_up_and_the_result_says_so():
    trio = Trio(("s2", 10, 20), obeys_outages=False)
    (warning,) = trio.finish(trio.load).warnings
    assert warning.startswith("The figures lack the outages of server-s2, which never went down.")
    assert trio.changes == []


def test_an_outage_that_is_cut_short_is_reported():
    trio = Trio(("s2", 10, 20))
    trio.delays = lambda topic: [] if "/outage/" in topic and trio.now > trio.began + 18.05 else [0]
    (warning,) = trio.finish(trio.load).warnings
    assert "server-s2 for 10 scenario seconds in place of 20" in warning


def test_a_reloaded_generator_follows_the_new_outages():
    trio = Trio(("s2", 10, 20))
    trio.run_for(5)
    trio.reload(trio.generator, replace(trio.planned, scenario=with_outages(TRIO, ("s1", 8, 4))))
    assert trio.finish(trio.load).warnings == []
    assert trio.changes == [(8, "s2"), (12, "s1 s2")]


def test_a_process_keeps_a_bounded_number_of_notices_and_only_for_its_own_servers():
    downtime, hosted = Downtime(), {AgentId(Role.SERVER, name) for name in "ab"}
    for number, server in enumerate(itertools.chain("x", "a" * MAX_NOTICES, "b")):
        notice = OutageNotice(server=server, id=number, starts_in_s=0, ends_in_s=9)
        downtime.note(notice, "sender", hosted, 0)
    downtime.wake(0)
    assert downtime.servers == {AgentId(Role.SERVER, "a")}
