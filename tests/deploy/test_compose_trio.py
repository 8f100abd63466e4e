"""The committed docker-compose.yml, from `up` to `down`. The tests share one cluster."""

import json
import os
import re
import signal
import time
from datetime import datetime, timedelta
from itertools import pairwise

import pytest

from testkit.processes import wait_for
from tests.support.compose import PROBE, Project, assert_all_done, docker, log_of, service_of
from tests.support.manual import File, page, steps_of

pytestmark = pytest.mark.compose

QUEUES, SERVERS = ["queue-f1", "queue-f2", "queue-f3"], ["server-s1", "server-s2"]
TIME = "%H:%M:%S.%f"
GRANT, INDEX = "whittlecdn/v1/default/server/grant/f1", "whittlecdn/v1/default/queue/index/f1"


@pytest.fixture(scope="module")
def project(clone, base):
    with Project(clone, base) as project:
        yield project


@pytest.fixture
def trio(project):
    if set(project.health().values()) != {"healthy"}:
        project.up()
    return project


def test_comes_up_healthy_unprivileged_and_on_loopback_only(trio):
    containers = trio.containers()
    assert sorted(map(service_of, containers)) == ["broker", "load", "monitor", *QUEUES, *SERVERS]
    published = []
    for container in containers:
        assert container["State"]["Health"]["Status"] == "healthy"
        assert container["RestartCount"] == 0
        assert docker("exec", container["Id"], "id", "-u") == "10001"
        for bindings in container["NetworkSettings"]["Ports"].values():
            published += [(b["HostIp"], int(b["HostPort"])) for b in bindings or ()]
    assert published == [("127.0.0.1", trio.monitor_port)]


def requests_done(summary):
    counts = re.search(r"^ ?all +(\d+) +(\d+) +(\d+)", summary, re.M).groups()
    sent, done, refused = map(int, counts)
    assert (done, refused) == (sent, 0)
    return done


def test_injected_load_completes_every_request(trio):
    summary = trio.run("load", "--rate-factor", "0.2", "--duration", "600").stdout
    assert "trio under whittle: 600 s at speed-up 20" in summary
    assert requests_done(summary) > 15


def test_a_generator_with_outages_takes_a_server_down_and_brings_it_back(trio, tmp_path):
    (killed,) = (step for step in steps_of(page("outages.md")) if isinstance(step, File))
    (path := tmp_path / killed.name).write_text(killed.text)
    path.chmod(0o644)
    options = f"--volume={path}:/killed.toml:ro", "--entrypoint=whittlecdn"
    arguments = "load", "/killed.toml", "--rate-factor=0.1", "--duration=420", "--json"
    result = json.loads(trio.run(*options, "load", *arguments).stdout)
    assert_all_done(result)
    assert not [warning for warning in result["warnings"] if "server-s2" in warning]
    trio.wait_for_log("server-s2", "outage ended")
    assert "lost server" in trio.log("queue-f1")


def test_servers_swing_to_a_crowd_and_back(trio):
    def share_of_f3(log):
        """Of the time between the log's first decision and its last."""
        decisions = re.findall(r"^(\S+) \S+ +(?:switched to +file=(\w+)|went idle)", log, re.M)
        spans = [
            (file, (datetime.strptime(end, TIME) - datetime.strptime(start, TIME)) % timedelta(1))
            for (start, file), (end, _) in pairwise(decisions)
        ]
        on_f3 = sum(span.total_seconds() for file, span in spans if file == "f3")
        return on_f3 / sum(span.total_seconds() for _, span in spans)

    before = {server: len(trio.log(server)) for server in SERVERS}
    trio.run("load", "--only=f3", "--rate-factor=4", "--duration=300", "--seed=1")
    during = {server: trio.log(server) for server in SERVERS}
    for server, log in during.items():
        assert share_of_f3(log[before[server] :]) > 0.5
        trio.wait_for_log(server, "went idle", log.count("went idle") + 20)
        assert share_of_f3(trio.log(server)[len(log) :]) < 0.5


def test_each_log_tells_its_own_agents_story(trio):
    for services, events in (
        (QUEUES, ["arrived", "published index", "departed"]),
        (SERVERS, ["switched to"]),
    ):
        for service in services:
            for event in events:
                trio.wait_for_log(service, event)
            log = trio.compose("logs", "--no-color", service).stdout
            assert set(re.findall(r"\d\d\.\d{3} (\S+)", log)) == {service}


def test_monitor_counts_the_steady_load_and_predicts_its_cost(trio):
    assert "<html" in trio.monitor("/")
    done = re.compile(r'^whittlecdn_\w*done\w*\{.*"f2".*\} [1-9]', re.M)
    wait_for(lambda: done.search(trio.monitor("/metrics")), "a request in /metrics")
    predicted = re.compile(r"^whittlecdn_predicted_cost \d", re.M)
    wait_for(lambda: predicted.search(trio.monitor("/metrics")), "a prediction", patience_s=180)


def test_anonymous_client_is_turned_away(trio):
    done = trio.run(
        "-e", "WHITTLECDN_USERNAME=", "-e", "WHITTLECDN_PASSWORD_FILE=", "load", check=False
    )
    assert done.returncode == 2
    assert done.stderr.count("needs a username and password") == 1


@pytest.mark.parametrize(("service", "allowed"), [("load", []), ("server-s1", [GRANT])])
def test_only_a_server_can_publish_a_grant(trio, service, allowed):
    heard = docker("exec", trio.container(service)["Id"], "python3", "-c", PROBE, GRANT, INDEX)
    assert json.loads(heard) == allowed


def passwords_of(project):
    listing = "for file in /passwords/*/password; do cat $file; echo; done"
    return docker("exec", project.container("broker")["Id"], "sh", "-c", listing).split()


def test_passwords_are_random_and_unlogged_and_a_container_has_only_its_own(trio):
    passwords = passwords_of(trio)
    assert len(set(passwords)) == 4
    assert {len(password) for password in passwords} == {48}
    visible = trio.compose("logs").stdout + json.dumps(trio.containers())
    assert not any(password in visible for password in passwords)
    mounts = [(mount["Name"], mount["RW"]) for mount in trio.container("load")["Mounts"]]
    assert mounts == [(f"{trio.name}_load-password", False)]


def test_generators_run_side_by_side(trio):
    trio.up("--scale", "load=3")
    try:
        seeds = set()
        for container in trio.containers("load"):
            seeds.update(wait_for(lambda c=container: re.findall(r"seed=(\d+)", log_of(c["Id"]))))
        assert len(seeds) == 3
        done = trio.run("load", "--rate-factor=0.2", "--duration=100", "--seed=1", "--json")
        assert_all_done(json.loads(done.stdout))
        assert {container["RestartCount"] for container in trio.containers("load")} == {0}
    finally:
        trio.up("--scale", "load=1")


def test_a_server_written_from_the_protocol_joins_as_its_page_says(trio):
    *trying, restoring = steps_of(page("own-agent.md"))
    try:
        printed = [trio.shell(example.code, check=True) for example in trying]
        for example, text in zip(trying, printed, strict=True):
            example.check(text)
        assert not trio.container("server-s1")["State"]["Running"]
        assert requests_done("".join(printed)) > 0
        assert "dropped" not in trio.log("server-s2")
        wait_for(lambda: trio.container("server-s2")["State"]["Health"]["Status"] == "healthy")
    finally:
        trio.shell(restoring.code, check=True)
    trio.wait_for_log("server-s2", " connected ")


def kill(project, service):
    """Docker takes `docker kill` for a deliberate stop, so the repair is ours to make."""
    container = project.container(service)["Id"]
    docker("kill", container)
    return lambda: docker("start", container)


def disconnect(project, service):
    container = project.container(service)["Id"]
    docker("network", "disconnect", project.network, container)
    return lambda: docker("network", "connect", f"--alias={service}", project.network, container)


@pytest.mark.parametrize("service", ["server-s2", "queue-f2", "broker"])
@pytest.mark.parametrize("fault", [kill, disconnect])
def test_no_request_is_lost_to_a_fault(trio, fault, service):
    arguments = ["--rate-factor=0.6", "--duration=160", "--json"]
    with trio.in_background("run", "--rm", "-T", "load", *arguments) as load:
        wait_for(lambda: "started sending" in load.stderr, "the load to start")
        repair = fault(trio, service)
        try:
            assert "finished sending" not in load.stderr
            noticed = "lost the broker" if service == "broker" else f"peers lost .*{service}"
            wait_for(lambda: re.search(noticed, load.stderr), noticed)
            # Longer than a lease, so that both sides of a cut give each other up.
            time.sleep(2.5)
        finally:
            repair()
        assert_all_done(load.result(timeout=120))
    trio.wait_until_healthy()


def test_a_crashed_agent_is_restarted(trio):
    connections = trio.log("server-s1").count(" connected ")
    pid = trio.container("server-s1")["State"]["Pid"]
    assert pid, "it is not running, and process 0 would be our own group"
    os.kill(pid, signal.SIGKILL)
    trio.wait_for_log("server-s1", " connected ", connections + 1)
    assert trio.container("server-s1")["RestartCount"] == 1


def test_an_agent_without_its_broker_is_unhealthy(trio):
    repair = disconnect(trio, "queue-f1")
    try:
        wait_for(lambda: trio.container("queue-f1")["State"]["Health"]["Status"] == "unhealthy")
    finally:
        repair()
    trio.wait_until_healthy()


def test_down_is_prompt_and_leaves_only_the_passwords(trio):
    passwords = passwords_of(trio)
    started = time.monotonic()
    trio.compose("down")
    took_s = time.monotonic() - started
    print(f"down took {took_s:.1f} s")
    assert trio.containers() == []
    assert trio.network not in docker("network", "ls")
    assert took_s < 5
    trio.up("broker")
    assert passwords_of(trio) == passwords
