"""The parts of a request's time, against what the agents really did."""

import itertools
import math
import random
from collections import Counter

import pytest

from tests.agents.transcript import NETWORK
from tests.evaluation.explanation.logged import SPEEDUP, LoggedCluster
from whittlecdn.agents.defaults import LogFormat
from whittlecdn.evaluation.explanation import wording
from whittlecdn.evaluation.explanation.account import account_for
from whittlecdn.evaluation.explanation.finding import explain_request
from whittlecdn.evaluation.explanation.history import ClusterHistory
from whittlecdn.evaluation.explanation.lines import LogLines
from whittlecdn.scheduling.order import Discipline, Order

GUARDED = Discipline(Order.SHORTEST, 0.2)
TRIO_RATE = 0.5


class EveryStay(ClusterHistory):
    def __init__(self):
        super().__init__()
        self.stays = []

    def _consider(self, stay):
        self.stays.append(stay)


def accounts(folder):
    history = EveryStay()
    history.read(LogLines([folder]))
    assert history.damaged_lines == 0
    return [account_for(stay, history.servers) for stay in history.stays]


def times_by(account, key=lambda use, server: use.cause):
    times = Counter()
    for (use, server), time in account.parts.items():
        times[key(use, server)] += time
    return {name: time for name, time in times.items() if time > 1e-9}


def kill_and_restart_s2(cluster):
    network = cluster.network
    network.at(3, network.kill, cluster.nodes["s2"])
    network.at(5, network.start, (), ["s2"])


def freeze_a_queue(cluster):
    """It then logs its departures late."""
    network, node = cluster.network, cluster.nodes["f2"]
    network.at(3, setattr, node, "frozen", True)
    network.at(4, network.thaw, node)


def vary_the_delay(cluster):
    rng = random.Random(1)
    cluster.network.delays = lambda topic: [rng.uniform(0.001, 0.004)]


@pytest.mark.parametrize(
    ("settings", "fault", "causes"),
    [
        ({}, None, "behind outbid"),
        ({"delay": 0.002}, None, "behind outbid messages"),
        ({"delay": 0.002, "speedup": 100.0}, None, "behind outbid messages"),
        ({"discipline": GUARDED, "delay": 0.002}, None, "behind guard outbid messages"),
        ({"policy": "sized", "discipline": GUARDED}, None, "behind guard outbid"),
        ({"delay": 0.002}, kill_and_restart_s2, "behind outbid messages down"),
        ({"delay": 0.002}, freeze_a_queue, "behind outbid messages"),
        ({}, vary_the_delay, "behind outbid messages"),
        ({"policy": "uniform"}, None, "behind allotted"),
        ({"policy": "weighted-busy", "delay": 0.002}, None, "behind allotted messages"),
        ({"policy": "random", "delay": 0.002}, None, "behind allotted messages"),
    ],
)
def test_the_parts_of_every_request_add_up(settings, fault, causes, tmp_path):
    cluster = LoggedCluster(**settings)
    if fault:
        fault(cluster)
    found = accounts(cluster.under_load(150).write(tmp_path, LogFormat.JSON))
    arrivals, departures = cluster.logged("arrived"), cluster.logged("departed")
    assert len(found) == len(departures) > 40
    total = Counter()
    for account in found:
        times = times_by(account)
        total.update(times)
        assert math.fsum(times.values()) == pytest.approx(departures[account.request]["took"])
        # The account never reads a size, so this checks every rate, share and loan in it.
        assert times["served"] == pytest.approx(arrivals[account.request]["size"] / TRIO_RATE)
        # Nothing was stretched to fit: each server is accounted for once over the whole time.
        clocks = departures[account.request]["clock"] - arrivals[account.request]["clock"]
        by_server = times_by(account, lambda _, server: server)
        assert by_server == pytest.approx({"s1": 0.4 * clocks, "s2": 0.6 * clocks})
    notable = {cause for cause, time in total.items() if time > 0.001 * total.total()}
    assert notable - {"messages"} == {"served", *causes.split()} - {"messages"}
    assert "messages" in causes or "messages" not in notable


@pytest.mark.parametrize("style", list(LogFormat))
def test_it_names_the_queues_that_the_servers_served(style, tmp_path):
    cluster = LoggedCluster(delay=1e-5).under_load(200)
    arrived_at = {e["request"]: now for now, e in cluster.events if e["event"] == "arrived"}
    switches = [(now, e) for now, e in cluster.events if e["event"] in {"switched to", "went idle"}]

    def truth(account):
        start, times = arrived_at[account.request], Counter()
        for server, share in ("s1", 0.4), ("s2", 0.6):
            own = [(now, e.get("file")) for now, e in switches if e["agent"] == f"server-{server}"]
            for (since, file), (until, _) in itertools.pairwise(own):
                overlap = min(until, start + account.time / SPEEDUP) - max(since, start)
                if overlap > 0 and file not in {account.file, None}:
                    times[file, server] += overlap * SPEEDUP * share
        return times

    found = sorted(accounts(cluster.write(tmp_path, style)), key=lambda a: -a.time)
    for account in found[:15]:
        said = times_by(account, lambda use, server: (use.by, server) * (use.cause == "outbid"))
        said.pop(())
        true = truth(account)
        for rival in said.keys() | true.keys():
            # A text log's stamps are in milliseconds, which are 0.02 s here.
            assert said.get(rival, 0) == pytest.approx(true[rival], abs=0.005 * account.time)
    assert len(truth(found[0])) >= 2


def two_file_types(**settings):
    """Two servers of rate 1, for `bulk` and the dearer `urgent`."""
    return LoggedCluster(NETWORK, speedup=1.0, **settings)


def test_a_story_that_can_be_followed_by_hand(tmp_path):
    cluster = two_file_types()
    network = cluster.network
    cluster.request("bulk", 4)
    network.run_for(0.5)
    cluster.request("bulk", 6)
    network.run_for(2.5)
    cluster.request("urgent", 2)
    network.run_for(2)
    network.kill(cluster.nodes["s2"])
    network.run_for(10)

    explanation = explain_request([cluster.write(tmp_path)])
    assert wording.headline(explanation) == (
        "Request client-000002 in queue bulk took 6.500 s, the slowest of 3 in the logs."
    )
    rows = wording.rows(explanation.account)
    assert rows[:2] == [
        ("3.000 s", "46%", "its own work of 6, done by s1 and s2"),
        ("1.500 s", "23%", "behind 1 request in its queue: client-000001"),
    ]
    assert {(time, words) for time, _, words in rows[2:]} == {
        ("1.000 s", "outbid by urgent on s1 (0.500 s) and s2 (0.500 s)"),
        ("1.000 s", "down or out of reach: s2"),
    }
    assert wording.speed(explanation.account) == (
        "Its service began after 1.500 s, and ran for 4.000 s at a mean rate of 1.5."
    )


def test_its_own_work_is_shown_however_small(tmp_path):
    cluster = two_file_types()
    cluster.request("bulk", 4)
    cluster.request("bulk", 1e-5)
    cluster.network.run_for(3)
    rows = wording.rows(explain_request([cluster.write(tmp_path)], "2").account)
    assert [time for time, _, words in rows if "its own work" in words] == ["0.000 s"]


def test_a_queue_that_makes_no_bid_for_a_server_is_not_said_to_be_outbid(tmp_path):
    (log := tmp_path / "log").write_text("""
12:00:00.000 server-s2    switched to      file=urgent among={urgent: -1}
12:00:00.000 queue-bulk   arrived          request=a size=4 length=1 clock=10.000000
12:00:00.000 queue-bulk   published index  length=1 index={s1: -1}
12:00:00.000 queue-bulk   serving          leader=a rates={s1: 1} without={s2: 1} clock=10.000000
12:00:04.000 queue-bulk   departed         request=a took=4 length=0 clock=14.000000
""")
    rows = wording.rows(explain_request([log]).account)
    assert {(time, words) for time, _, words in rows} == {
        ("2.000 s", "its own work of 4, done by s1"),
        ("2.000 s", "its queue declined to bid for s2"),
    }


def test_a_download_that_waits_for_its_client_makes_no_bid_meanwhile(tmp_path):
    """Its queue stops and starts bidding between its arrivals and departures."""
    (log := tmp_path / "log").write_text("""
12:00:00.000 queue-iso    arrived          request=a size=6000000 length=1 clock=10.000000
12:00:00.000 queue-iso    published index  length=1 index={s1: -1}
12:00:00.000 server-s1    switched to      file=iso among={iso: -1}
12:00:00.000 queue-iso    serving          rates={s1: 2e+06} clock=10.000000
12:00:01.000 queue-iso    published index  length=1 index={}
12:00:01.000 server-s1    switched to      file=deb among={deb: -2}
12:00:01.000 queue-iso    waiting          without={s1: 2e+06} clock=11.000000
12:00:05.000 queue-iso    published index  length=1 index={s1: -1}
12:00:07.000 server-s1    switched to      file=iso among={iso: -1}
12:00:07.000 queue-iso    serving          rates={s1: 2e+06} clock=17.000000
12:00:09.000 queue-iso    departed         request=a took=9 length=0 clock=19.000000
""")
    times = times_by(explain_request([log]).account)
    assert times == pytest.approx({"served": 3, "no_bid": 4, "outbid": 2})


@pytest.mark.parametrize(
    ("among", "cause"),
    [
        ("{deb: -2, iso: -1}", "outbid"),
        ("{deb: 0, iso: 3}", "outbid"),
        ("{deb: -inf, iso: -e^800}", "outbid"),
        ("{deb: -e^800, iso: -1e+300}", "outbid"),
        ("{deb: 5, iso: failed}", "outbid"),
        ("{iso: -2, deb: -1}", "allotted"),
    ],
)
def test_a_queue_is_outbid_only_by_a_smaller_index(among, cause, tmp_path):
    (log := tmp_path / "log").write_text(f"""
12:00:00.000 queue-iso    arrived          request=a size=1 length=1 clock=10.000000
12:00:00.000 server-s1    switched to      file=deb among={among}
12:00:02.000 server-s1    switched to      file=iso among={{iso: -1}}
12:00:02.000 queue-iso    serving          leader=a rates={{s1: 1}} clock=12.000000
12:00:03.000 queue-iso    departed         request=a took=3 length=0 clock=13.000000
""")
    assert times_by(explain_request([log]).account) == pytest.approx({"served": 1, cause: 2})


def test_a_request_that_outlives_its_queue_is_explained_from_its_second_arrival(tmp_path):
    cluster = LoggedCluster(delay=0.001)
    network = cluster.network
    network.at(3, network.kill, cluster.nodes["f3"])
    network.at(8, network.start, ["f3"])
    folder = cluster.under_load(150).write(tmp_path, LogFormat.JSON)
    arrivals = cluster.logged("arrived")
    for account in accounts(folder):
        own_time = arrivals[account.request]["size"] / TRIO_RATE
        assert times_by(account)["served"] == pytest.approx(own_time)
    waited, request = max((e["took"], name) for name, e in cluster.logged("answered").items())
    assert waited > 4 * SPEEDUP
    assert f"The sender of {request} waited" in " ".join(explain_request([folder]).notes)
