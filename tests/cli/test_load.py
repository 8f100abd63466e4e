"""`load` at a running cluster: aiming it, and following one of its requests."""

import json
from collections import Counter, defaultdict

import pytest

from testkit.processes import Process, whittlecdn


@pytest.fixture
def cluster(mosquitto):
    """The options that join it, and the process of its queues."""
    joining = ["trio", "--broker", mosquitto.url, "--speedup", 100, "--log-level", "debug"]
    with Process.whittlecdn("queue", *joining) as queues, Process.whittlecdn("server", *joining):
        yield joining, queues


def test_only_aims_at_those_file_types_and_each_request_keeps_its_id(cluster):
    joining, queues = cluster
    aimed = ["--only", "f1", "--only", "f3", "--rate-factor", 2, "--duration", 150, "--seed", 1]
    with Process.whittlecdn("load", *joining, *aimed, "--json") as load:
        result, lines = load.result(), load.events() + queues.events()

    sent = {name: measures["requests_sent"] for name, measures in result["files"].items()}
    assert sent == pytest.approx({"f1": 30, "f2": 0, "f3": 30}, rel=0.4)
    stories = defaultdict(list)
    for line in sorted(lines, key=lambda line: line["time"]):
        if "request" in line:
            stories[line["request"]].append(line["event"])
    told = Counter(map(tuple, stories.values()))
    assert told == {("sent", "arrived", "departed", "answered"): result["requests_done"]}
    others = json.dumps([line | {"leader": None} for line in lines])
    assert all(others.count(request) == 4 for request in stories)


def test_only_keeps_a_traces_requests_for_that_file_type(mosquitto, tmp_path):
    (tmp_path / "site.toml").write_text("""
        servers.s = { rate = 1000 }
        files.a = { arrival_rate = 1, servers = "s", paths = "/a" }
        files.b = { arrival_rate = 1, servers = "s", paths = "/b" }
        files.c = { arrival_rate = 0, servers = "s", paths = "/c" }
    """)
    rows = [f"{1710500000 + n},GET,/{'ab'[n in (3, 5)]},200,{50 + n}\n" for n in range(10)]
    (tmp_path / "log.csv").write_text("time,method,path,status,bytes\n" + "".join(rows))
    joining = [tmp_path / "site.toml", "--broker", mosquitto.url, "--speedup", 20]
    replay = ["load", *joining, "--trace", tmp_path / "log.csv", "--json"]
    with Process.whittlecdn("queue", *joining), Process.whittlecdn("server", *joining):
        result = json.loads(whittlecdn(*replay, "--only", "b").stdout)
    assert [measures["requests_done"] for measures in result["files"].values()] == [0, 2, 0]
    assert result["duration"] == 10

    assert "no request is for c" in whittlecdn(*replay, "--only", "c").stderr
    assert "gives c no arrival_rate" in whittlecdn("load", *joining, "--only", "c").stderr
