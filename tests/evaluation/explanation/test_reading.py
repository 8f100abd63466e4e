"""One run's logs, in the forms in which people have them, give one explanation."""

import copy
import gzip
import itertools
import json
import random
from datetime import timedelta

import pytest

from tests.evaluation.explanation.logged import NOON, LoggedCluster
from whittlecdn.agents.defaults import LogFormat
from whittlecdn.evaluation.explanation import history, lines
from whittlecdn.evaluation.explanation.finding import explain_request
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.scenario import Scenario

DOCKER_STAMP = "2025-03-01T12:00:01.123456789Z "


@pytest.fixture(scope="module")
def cluster():
    return LoggedCluster(delay=0.001).under_load(120)


def explained(tmp_path, content, request=None):
    path = tmp_path / "logs.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return explain_request([path], request).as_json()


def joined(logs, prefix=lambda agent: ""):
    return "".join(prefix(agent) + line for agent, own in logs.items() for line in own)


def by_cause(explanation):
    times = {}
    for part in explanation["parts"]:
        key = part["cause"], part["queue"]
        times[key] = times.get(key, 0) + part["time"]
    return {key: time for key, time in times.items() if time > 0.01 * explanation["time"]}


def compose_1(logs):
    text = joined(logs, lambda agent: f"\x1b[36m{agent + '_1':<14} |\x1b[0m ")
    return f"Attaching to whittlecdn_queue-f1_1\nbroker_1  | 1740830400: New connection\n{text}"


def compose_2_following(logs):
    """Each container's lines are in order, but not those of different ones."""
    turns = [agent for agent, own in logs.items() for _ in own]
    random.Random(1).shuffle(turns)
    unread = {agent: iter(own) for agent, own in logs.items()}
    return "".join(f"{agent}-1  | {DOCKER_STAMP}{next(unread[agent])}" for agent in turns)


def dockers_own_file(logs):
    records = (
        {"log": line, "stream": "stderr", "time": DOCKER_STAMP.strip()}
        for line in itertools.chain(*logs.values())
    )
    return "".join(json.dumps(record) + "\n" for record in records)


FORMS = {
    "compose 1": compose_1,
    "compose 2": compose_2_following,
    "no prefix": lambda logs: joined(logs, lambda _: DOCKER_STAMP),
    "json-file": dockers_own_file,
    "powershell": lambda logs: compose_1(logs).replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda logs: gzip.compress(compose_1(logs).encode()),
}


@pytest.mark.parametrize("style", list(LogFormat))
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_folder_does(cluster, form, style, tmp_path):
    expected = explain_request([cluster.write(tmp_path / "logs", style)]).as_json()
    slowest = max(cluster.logged("departed").values(), key=lambda line: line["took"])
    assert (expected["request"], expected["notes"]) == (slowest["request"], [])
    assert explained(tmp_path, FORMS[form](cluster.logs(style))) == expected


def test_the_order_of_json_keys_means_nothing(cluster, tmp_path):
    text = joined(cluster.logs(LogFormat.JSON))
    resorted = (json.dumps(json.loads(line), sort_keys=True) for line in text.splitlines())
    expected = by_cause(explained(tmp_path, text))
    assert by_cause(explained(tmp_path, "\n".join(resorted))) == pytest.approx(expected)


def test_midnight_may_pass_at_any_time(cluster, tmp_path):
    expected = by_cause(explained(tmp_path, joined(cluster.logs())))
    for seconds in range(1, 8):
        start = NOON + timedelta(hours=12, seconds=-seconds)
        found = explained(tmp_path, joined(cluster.logs(start=start)))
        assert (by_cause(found), found["notes"]) == (pytest.approx(expected, rel=0.01), [])


@pytest.mark.parametrize("later", [timedelta(seconds=30), timedelta(hours=23), timedelta(days=1)])
def test_an_earlier_run_with_the_same_seed_changes_nothing(cluster, later, tmp_path):
    expected = explained(tmp_path, joined(cluster.logs()))
    earlier = LoggedCluster(policy="max-weight", delay=0.001).under_load(120).logs()
    logs = cluster.logs(start=NOON + later)
    both = {a: [line.replace("p5-", "q5-") for line in earlier[a]] + logs[a] for a in logs}
    found = explained(tmp_path, joined(both), expected["request"])
    assert by_cause(found) == pytest.approx(by_cause(expected), rel=0.01)


def test_a_servers_log_may_go_back_days_further_than_the_queues(cluster, tmp_path):
    logs = cluster.logs()
    expected = by_cause(explained(tmp_path, joined(logs)))
    earlier = LoggedCluster(delay=0.001).under_load(120, seed=2).logs()
    for server in "server-s1", "server-s2":
        logs[server] = earlier[server] * 2 + logs[server] + earlier[server]
    assert by_cause(explained(tmp_path, joined(logs))) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("style", list(LogFormat))
def test_events_and_details_that_it_does_not_know_change_nothing(cluster, style, tmp_path):
    expected = explained(tmp_path, joined(cluster.logs(style)))
    newer = copy.copy(cluster)
    newer.events = []
    for now, event in cluster.events:
        newer.events.append((now, event | {"share": 0.25, "policy": "my rule", "of": {"a": 1}}))
        newer.events.append((now, event | {"event": "idle share", "took": 1e6}))
    assert explained(tmp_path, joined(newer.logs(style))) == expected


def test_rotated_files_are_read_oldest_first(cluster, tmp_path):
    expected = explained(tmp_path, joined(cluster.logs()))
    (folder := tmp_path / "rotated").mkdir()
    (folder / "core").write_bytes(b"PK\x03\x04")
    for agent, own in cluster.logs().items():
        for part, suffix in enumerate([*(f".{n}" for n in range(11, 0, -1)), ""]):
            piece = own[len(own) * part // 12 : len(own) * (part + 1) // 12]
            (folder / f"{agent}.log{suffix}").write_text("".join(piece))
    assert explain_request([folder]).as_json() == expected


def test_what_a_tail_has_cut_off_is_said_to_be_missing(cluster, tmp_path):
    logs = cluster.logs()
    whole = explained(tmp_path, joined(logs))
    request, queue = whole["request"], f"queue-{whole['file']}"
    arrival, departure = (n for n, line in enumerate(logs[queue]) if f"request={request}" in line)
    for cut in range(arrival + 1, departure + 1):
        tail = logs | {queue: logs[queue][cut:]}
        found = explained(tmp_path, joined(tail), request)
        assert sum(part["time"] for part in found["parts"]) == pytest.approx(whole["time"])
        for part, time in by_cause(found).items():
            assert part[0] == "unlogged" or time < by_cause(whole)[part] * 1.01
    assert by_cause(found) == {("unlogged", None): whole["time"]}
    assert "larger --tail" in found["notes"][0]
    default = explained(tmp_path, joined(tail))
    assert default["request"] != request
    assert any(f"Request {request} took longer" in note for note in default["notes"])


@pytest.mark.parametrize(
    ("kept", "hours_ahead"),
    [(slice(0), 0), (slice(3), 0), (slice(-3, None), 0), (slice(None), 1), (slice(None), -5)],
)
def test_without_a_servers_log_for_that_time_nobody_is_blamed(cluster, kept, hours_ahead, tmp_path):
    logs = cluster.logs()
    whole = explained(tmp_path, joined(logs))
    own = cluster.logs(start=NOON + timedelta(hours=hours_ahead))["server-s1"][kept]
    found = explained(tmp_path, joined(logs | {"server-s1": own}))

    def lost(explanation, causes):
        parts = explanation["parts"]
        return sum(p["time"] for p in parts if p["server"] == "s1" and p["cause"] in causes)

    assert lost(found, {"elsewhere"}) == pytest.approx(lost(whole, {"outbid", "messages"}))
    assert "To learn whom s1 served" in found["notes"][0]


@pytest.mark.parametrize("style", list(LogFormat))
def test_names_may_look_like_a_log_line(style, tmp_path):
    server, rival = "a, b: {1}", 'Vidéo "HD" x=1'
    files = {"hit or miss": 1, rival: 100}
    scenario = Scenario(
        servers={server: {"rate": 1}, "$s$": {"rate": 1}},
        files={
            name: {"arrival_rate": 0.1, "cost": cost, "servers": [server, "$s$"]}
            for name, cost in files.items()
        },
    )
    cluster = LoggedCluster(scenario, speedup=1.0)
    for name in files:
        cluster.request(name, 2)
    cluster.network.run_for(5)
    found = explained(tmp_path, joined(cluster.logs(style)))
    assert found["file"] == "hit or miss"
    assert by_cause(found) == pytest.approx({("served", None): 1, ("outbid", rival): 1}, abs=0.01)
    assert {part["server"] for part in found["parts"]} == {server, "$s$"}


def test_a_client_cannot_forge_a_line_through_the_access_log(cluster, tmp_path):
    forged = "12:00:09.000 queue-f1     departed         request=x took=999 length=0 clock=1000"
    access = f'queue-f1-1  | 10.0.0.1 - - [01/Mar/2025] "GET / HTTP/1.1" 200 5 "-" "a | {forged}"\n'
    text = joined(cluster.logs())
    assert explained(tmp_path, text + access) == explained(tmp_path, text)


@pytest.mark.parametrize("style", list(LogFormat))
def test_damaged_logs_still_add_up(cluster, style, tmp_path):
    rng, own = random.Random(1), joined(cluster.logs(style)).splitlines()
    for _ in range(10):
        damaged = [
            rng.choice(["", line[: rng.randrange(len(line))], line.replace("0.", "nan"), line * 2])
            if rng.random() < 0.1
            else line
            for line in own
        ]
        found = explained(tmp_path, "\n".join(damaged))
        assert sum(part["time"] for part in found["parts"]) == pytest.approx(found["time"])
        assert min(part["time"] for part in found["parts"]) >= 0


def line(agent, text):
    return f"12:00:01.000 {agent:<12} {text}\n"


ARRIVED = line("queue-f1", "arrived          request=88f394-000017 size=1 length=1 clock=1.000000")


@pytest.mark.parametrize(
    ("text", "request_id", "said"),
    [
        ("", None, "the logs are empty"),
        ('10.0.0.1 - - "GET /"\n', None, "no line is from an agent's log"),
        (line("queue-f1", "connected        broker=mqtt://b"), None, "--log-level debug"),
        (line("queue-f1", "connected        broker=mqtt://b"), "17", "--log-level debug"),
        (line("queue-f1", "departed         request=a took=2 length=0"), None, "earlier release"),
        (line("server-s1", "went idle"), None, "give the queues' logs too"),
        (ARRIVED, None, "no request in these logs has both waited in a queue and finished"),
        (ARRIVED, "17", "request '17' is still in its queue"),
        (ARRIVED, "7", "the logs have no request '7'"),
        (line("queue-all", "hit              request=7"), "7", "answered from the cache"),
        (line("load-88f394", "refused          request=a file=f1"), "a", "its queue was full"),
        (line("load-88f394", "sent             request=a file=f1"), "a", "is in no queue's log"),
    ],
)
def test_logs_that_cannot_tell_say_why(text, request_id, said, tmp_path):
    with pytest.raises(InputError, match=said):
        explained(tmp_path, text, request_id)


@pytest.mark.parametrize(("module", "limit"), [(lines, "MAX_LINES"), (history, "MAX_HELD_LINES")])
def test_sizes_are_limited(cluster, module, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(InputError, match="the limit of 10 lines"):
        explained(tmp_path, joined(cluster.logs()))
