"""Each row of the table of faults in docs/operating.md, in virtual time."""

import json
from dataclasses import replace

import pytest

from tests.support.virtual import VirtualNetwork
from whittlecdn.agents.queue import deduplication
from whittlecdn.protocol.messages import Outcome, Request
from whittlecdn.protocol.packets import MAX_PACKET_BYTES, encode
from whittlecdn.scheduling.bids import FINITE_TIER, UNBOUNDED_TIER
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario_file import load_scenario
from whittlecdn.workload.synthetic import Synthetic

PAIR = load_scenario("pair")


class Pair:
    """The `pair` network in real time, with a process for each agent."""

    def __init__(self, **settings):
        self.network = VirtualNetwork(PAIR, speedup=1.0, delay=0.001, **settings)
        self.nodes = self.network.start_each_agent()
        self.said = []
        self.network.on_publish.append(lambda *publication: self.said.append(publication))
        self.network.run_for(3)

    def agent(self, name):
        return self.nodes[name].agents[0]

    def request(self, file, size, id=0):
        (payload,) = encode("me", iter([1]), [Request(file=file, id=id, size=size, floor=0)])
        self.network.publish(self.network.cluster.topics.about(Request, file), payload)
        self.network.run_for(0.01)

    def messages(self, topic_end):
        packets = [json.loads(payload) for topic, payload in self.said if topic.endswith(topic_end)]
        return [message for packet in packets for message in packet["messages"]]

    def logged(self, level):
        return [line for line in self.network.logs if line["level"] == level]


@pytest.fixture
def pair():
    pair = Pair()
    pair.request("f1", size=1000)
    assert pair.agent("f1").granted == {"s1": 0.2, "s2": 0.2}
    return pair


@pytest.mark.parametrize("fault", ["frozen", "cut_off"])
def test_a_silent_server_is_dropped_and_taken_back(pair, fault):
    server = pair.nodes["s2"]
    setattr(server, fault, True)
    pair.network.run_for(2.1)
    assert pair.agent("f1").granted == {"s1": 0.2}
    # With one replica left there is no finite index.
    assert {s: bid[0] for s, bid in pair.messages("index/f1")[-1]["bids"].items()} == {
        "s1": UNBOUNDED_TIER
    }

    server.cut_off = False
    pair.network.thaw(server)
    pair.network.run_for(1.5)
    assert pair.agent("f1").granted == {"s1": 0.2, "s2": 0.2}
    assert pair.messages("index/f1")[-1]["bids"]["s1"][0] == FINITE_TIER


def test_a_server_that_says_farewell_is_dropped_at_once(pair):
    pair.network.kill(pair.nodes["s2"], will=True)
    pair.network.run_for(0.002)
    assert pair.agent("f1").granted == {"s1": 0.2}


def test_servers_move_on_from_a_dead_queue(pair):
    pair.request("f2", size=1000)
    assert pair.agent("s1").grants == {"f1": 0.2}
    pair.network.kill(pair.nodes["f1"], will=False)
    pair.network.run_for(2.1)
    assert pair.agent("s1").grants == {"f2": 0.2}


def test_a_frozen_queue_does_no_work_past_its_leases():
    pair = Pair()
    pair.request("f1", size=0.4 * 5)
    pair.nodes["f1"].frozen = True
    pair.network.run_for(60)
    pair.nodes["f1"].backlog.clear()
    pair.network.thaw(pair.nodes["f1"])
    pair.network.run_for(10)
    (outcome,) = pair.messages("outcome/me")
    assert 63 < outcome["time"] < 65


def test_service_resumes_after_the_broker_restarts(pair):
    pair.network.crash_broker()
    pair.network.run_for(5)
    assert pair.agent("f1").granted == {}
    pair.network.broker_up = True
    pair.network.run_for(1)
    assert pair.agent("f1").granted == {"s1": 0.2, "s2": 0.2}


def test_messages_of_an_earlier_run_hold_no_server(pair):
    later = Pair()
    for topic, payload in pair.said:
        if "/request/" not in topic:
            payload = payload.replace(b'"sender":"p', b'"sender":"old')
            later.network.publish(topic.replace("/p", "/old"), payload)
    later.network.run_for(0.01)
    assert later.agent("s1").grants == {"f1": 0.2}
    later.network.run_for(2.1)
    later.request("f2", size=1000)
    assert later.agent("s1").grants == {"f2": 0.2}
    assert not any(node.error for node in later.nodes.values())


def test_a_repeated_request_is_served_once_and_answered_again():
    pair = Pair()
    for _ in range(3):
        pair.request("f1", size=0.4)
        pair.network.run_for(0.7)
    assert pair.agent("f1").transfer.ledger.arrived == 1
    first, again = pair.messages("outcome/me")
    assert first == again


def test_the_second_claimant_of_a_name_leaves_and_each_reports_one_error(pair):
    owner, rival = pair.nodes["s1"], pair.network.start(servers=["s1"])
    ours, theirs = (node.host.identity.label for node in (owner, rival))
    pair.network.run_for(3)
    assert (owner.alive, rival.alive) == (True, False)
    assert str(rival.error) == f"name clash: server-s1 is claimed by {theirs} and by {ours!r}"
    pair.network.run_for(10)
    assert [line["event"] for line in pair.logged("error")] == [
        f"name clash: server-s1 is claimed by {ours} and by {theirs!r}"
    ]
    assert pair.agent("f1").granted == {"s1": 0.2, "s2": 0.2}


@pytest.mark.parametrize("gap_s", [0, 0.001, 0.5, 0.9, 1.1])
def test_of_two_claimants_started_together_exactly_one_stays(gap_s):
    network = VirtualNetwork(PAIR, speedup=1.0, delay=0.001)
    first = network.start(queues=["f1"])
    network.run_for(gap_s)
    second = network.start(queues=["f1"])
    network.run_for(5)
    assert first.alive != second.alive


def test_a_quick_restart_is_no_clash(pair):
    pair.network.kill(pair.nodes["s1"], will=False)
    successor = pair.network.start(servers=["s1"])
    pair.network.run_for(0.2)
    assert successor.agents[0].grants == {"f1": 0.2}
    pair.network.run_for(10)
    assert successor.alive
    assert not pair.logged("error")


@pytest.mark.parametrize(
    ("difference", "words"),
    [
        ({"policy": POLICIES["max-weight"]}, "policy: max-weight here, whittle there"),
        ({"speedup": 5.0}, "speed-up: 5.0 here, 1.0 there"),
        ({"scenario": PAIR.scaled(0.5)}, f"here, {PAIR.fingerprint} there"),
    ],
)
def test_a_newcomer_that_disagrees_leaves_and_names_both(pair, difference, words):
    pair.network.kill(pair.nodes["s2"])
    stranger = pair.network.start(
        servers=["s2"], cluster=replace(pair.network.cluster, **difference)
    )
    pair.network.run_for(1)
    assert pair.agent("f1").granted == {"s1": 0.2}
    pair.network.run_for(2)
    assert words in str(stranger.error)
    assert str(stranger.error).startswith("server-s2")
    assert all(pair.nodes[name].alive for name in ("f1", "f2", "s1"))


def test_a_sender_that_disagrees_never_unseats_agents():
    network = VirtualNetwork(PAIR, speedup=1.0)
    network.start_load(100, cluster=replace(network.cluster, speedup=2.0))
    (sender,) = network.nodes
    network.run_for(5)
    nodes = network.start_each_agent()
    network.run_for(5)
    assert "speed-up" in str(sender.error)
    assert all(node.alive for node in nodes.values())


def test_unreadable_messages_are_counted_and_logged_at_a_bounded_rate(pair):
    topic, payload = next(said for said in pair.said if said[0].endswith("grant/f1"))
    for _ in range(100):
        pair.network.publish(topic, b"\xff{")
        pair.network.publish(topic, payload.replace(b'"version":1', b'"version":2'))
    pair.network.publish(topic, b" " * (MAX_PACKET_BYTES + 1))
    pair.network.run_for(1)
    assert pair.nodes["f1"].host.dropped == {"malformed": 100, "newer version": 100, "oversized": 1}
    assert len(pair.logged("warning")) == 1
    assert pair.agent("f1").granted == {"s1": 0.2, "s2": 0.2}


def test_overload_is_refused_and_recovered_from_without_a_storm_of_repeats():
    network = VirtualNetwork(PAIR, speedup=100.0, queue_limit=400)
    nodes = network.start_each_agent()
    requests, longest = [], []
    network.on_publish.append(
        lambda topic, payload: "/request/" in topic and requests.append(payload.count(b'"id"'))
    )
    ledger = nodes["f1"].agents[0].transfer.ledger
    network.on_step.append(lambda *_: longest.append(ledger.length))

    flood = network.finish(network.start_load(200, workload=Synthetic(PAIR.scaled(30))))
    assert max(longest) == 400
    assert flood.requests_refused == sum(
        nodes[f].agents[0].counters()["refused"] for f in PAIR.files
    )
    assert flood.requests_refused == flood.requests_sent - flood.requests_done > 0
    assert sum(requests) - flood.requests_sent <= 200 * network.now

    after = network.finish(network.start_load(500))
    assert after.requests_done == after.requests_sent > 0


def test_a_sender_gives_up_on_a_queue_that_stays_dead():
    network = VirtualNetwork(PAIR, speedup=100.0)
    nodes = network.start_each_agent()
    load = network.start_load(500)
    network.run_for(2)
    network.kill(nodes["f2"])
    result = network.finish(load)
    assert "queue-f2" in result.failure
    assert result.files["f1"].requests_done == result.files["f1"].requests_sent
    assert result.cost is None


def test_a_sender_alone_says_so():
    network = VirtualNetwork(PAIR)
    assert "no queue answered" in network.finish(network.start_load(10)).failure


def test_the_memory_of_answers_stays_bounded(monkeypatch):
    monkeypatch.setattr(deduplication, "MAX_OUTCOMES", 5)
    book = deduplication.Deduplicator()
    for sender in range(deduplication.MAX_SENDERS + 1):
        for id in range(6):
            assert book.is_new(f"s{sender}", Request(file="f", id=id, size=1, floor=0))
            book.record(Outcome(to=f"s{sender}", file="f", id=id, time=1))
    assert [book.outcome("s9", id) is not None for id in range(6)] == [False] + [True] * 5
    assert book.outcome("s0", 5) is None


def test_one_role_cannot_say_farewell_for_another():
    pair = Pair()
    topic, payload = pair.nodes["s1"].host.farewell()
    pair.network.publish(topic.replace("/server/", "/load/"), payload)
    pair.network.run_for(1)
    assert pair.agent("f1").live_servers == {"s1", "s2"}
    pair.network.publish(topic, payload)
    pair.network.run_for(0.01)
    assert pair.agent("f1").live_servers == {"s2"}


@pytest.mark.parametrize(("delay_s", "rounds"), [(0.001, 24), (1.2, 8)])
def test_repair_slows_down_with_the_broker(delay_s, rounds):
    pair = Pair()
    pair.request("f1", size=1000)
    pair.network.delays = lambda topic: [delay_s]
    pair.network.run_for(3)
    pair.said.clear()
    pair.network.run_for(12)
    assert sum(index["repeat"] for index in pair.messages("index/f1")) == rounds
