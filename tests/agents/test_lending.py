"""Lending wins back the rate that a switch wastes, and never more than that."""

import json
from random import Random

import pytest

from tests.support.virtual import VirtualNetwork
from whittlecdn.agents import lending
from whittlecdn.agents.load.speedup import service_time
from whittlecdn.agents.queue.modelled import ModelledTransfer
from whittlecdn.evaluation import simulate
from whittlecdn.scheduling.scenario import FileType, Scenario, Server
from whittlecdn.workload.generate import generate_scenario
from whittlecdn.workload.synthetic import Synthetic

SPEEDUP = 100.0
DELAY_S = 0.002


def gap_to_the_model(scenario, delay_s):
    duration = 1500 / Synthetic(scenario).request_rate
    network = VirtualNetwork(scenario, speedup=SPEEDUP, delay=delay_s)
    network.start(queues=scenario.files)
    network.start(servers=scenario.servers)
    live = network.finish(network.start_load(duration))
    return live.cost / simulate(scenario, duration=duration, replications=1).cost - 1


@pytest.mark.slow
def test_the_rate_unused_at_a_switch_is_most_of_what_a_delay_costs(monkeypatch):
    """A round trip takes a quarter of the time to serve a request."""
    scenario = generate_scenario(100, 10, 3, placement="random", load=0.8)
    delay_s = service_time(scenario) / SPEEDUP / 8
    with_loans = gap_to_the_model(scenario, delay_s)
    monkeypatch.setattr(lending, "LONGEST_LOAN_S", 0)
    without = gap_to_the_model(scenario, delay_s)
    assert without > 0.3
    assert 0 < with_loans < without / 3


def work_beyond_capacity(seed):
    """The most by which the work finished in any stretch of time exceeds one server's, in seconds.

    Every request in such a stretch also arrived in it, so none can have been served before it.
    """
    rng = Random(seed)
    files = {
        f"f{n}": FileType(arrival_rate=0.06, cost=rng.randint(1, 9), servers=("s",))
        for n in range(15)
    }
    network = VirtualNetwork(
        Scenario(servers={"s": Server(rate=1)}, files=files), speedup=SPEEDUP, delay=DELAY_S
    )
    sizes, arrived_at, finished = {}, {}, []

    def note_arrival(_, topic, payload):
        if "/request/" in topic:
            for request in json.loads(payload)["messages"]:
                sizes[request["id"]] = request["size"]
                arrived_at.setdefault(request["id"], network.now)

    def note_departure(topic, payload):
        if "/outcome/" in topic:
            finished.extend((each["id"], network.now) for each in json.loads(payload)["messages"])

    network.on_deliver.append(note_arrival)
    network.on_publish.append(note_departure)
    network.start(queues=files, skew=rng.uniform(-1e3, 1e3))
    network.start(servers=["s"], skew=rng.uniform(-1e3, 1e3))
    network.finish(network.start_load(300, seed=seed))
    assert len(finished) > 200

    excess_s = 0
    for start in arrived_at.values():
        work_s = 0
        for request, end in finished:
            if arrived_at[request] >= start:
                work_s += sizes[request] / SPEEDUP
                excess_s = max(excess_s, work_s - (end - start))
    return excess_s


@pytest.mark.parametrize("seed", range(3))
def test_a_server_never_does_more_work_than_its_rate_allows(seed):
    assert work_beyond_capacity(seed) < 1e-9


def test_that_check_catches_a_loan_that_is_too_long(monkeypatch):
    borrow = ModelledTransfer.borrow

    def borrow_more(self, rate, seconds, now):
        borrow(self, rate, 1.1 * seconds, now)

    monkeypatch.setattr(ModelledTransfer, "borrow", borrow_more)
    assert work_beyond_capacity(0) > DELAY_S / 10
