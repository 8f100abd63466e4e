"""Clusters of a user's own, run from outside the checkout."""

import json
import os
import sys
import sysconfig
import urllib.request
import zipfile
from urllib.parse import quote

import pytest
import yaml

from testkit.downloads import ask, checksum, write_file
from testkit.processes import wait_for
from tests.deploy.samples import CONTENTS, HOSTILE_NAMES, scenario_with, write_site, write_tuned
from tests.support.compose import (
    Project,
    assert_all_done,
    docker,
    output_of,
    service_of,
    write_compose_file,
)
from whittlecdn.scheduling.scenario_file import format_scenario
from whittlecdn.workload.generate import generate_scenario

pytestmark = pytest.mark.compose


def injected(project, duration):
    done = project.run("load", "--rate-factor=0.5", f"--duration={duration}", "--seed=1", "--json")
    result = json.loads(done.stdout)
    assert_all_done(result)
    return result


def test_private_files_with_hostile_names_and_a_tuned_policy(base, tmp_path):
    scenario = scenario_with(HOSTILE_NAMES)
    source, policy = tmp_path / "my $own: one.toml", tmp_path / "tuned.json"
    source.write_text(format_scenario(scenario), encoding="utf-8")
    write_tuned(policy, scenario)
    for path in source, policy:
        path.chmod(0o600)
    write_compose_file(tmp_path, source, "--policy", policy)
    with Project(tmp_path, base) as project:
        project.up()
        result = injected(project, 100)
    assert result["policy"] == "tuned"
    assert list(result["files"]) == HOSTILE_NAMES


def test_a_wheel_runs_a_packed_cluster_as_its_variables_say(base, clone, tmp_path):
    output_of(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, clone)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    work = tmp_path / "work"
    work.mkdir()
    (work / "large.toml").write_text(format_scenario(generate_scenario(200, 20, 3)))
    # Without `site`, so that the editable install cannot stand in for what the wheel lacks.
    paths = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-m", "whittlecdn.cli", "compose", "large.toml", "--pack=100"]
    text = output_of(*command, cwd=work, env=os.environ | {"PYTHONPATH": paths}).stdout
    assert str(tmp_path / "site") in text
    (work / "docker-compose.yml").write_text(text)
    (work / ".env").write_text("WHITTLECDN_POLICY=max-weight\nWHITTLECDN_SPEEDUP=3\n")
    with Project(work, base) as project:
        project.up()
        services = sorted(map(service_of, project.containers()))
        assert services == [
            "broker",
            "inputs",
            "load",
            "monitor",
            "queues-1",
            "queues-2",
            "servers-1",
        ]
        result = injected(project, 15)
    assert (result["policy"], result["speedup"]) == ("max-weight", 3)
    assert result["requests_sent"] > 50


def test_real_files_arrive_whole_through_one_port(base, tmp_path):
    """Of each kind of agent, two share a container and the second has one to itself."""
    write_compose_file(tmp_path, write_site(tmp_path), "--pack=2")
    with Project(tmp_path, base) as project:
        project.up()

        def get(name):
            url = f"http://127.0.0.1:{project.http_port}/{quote(name)}"
            return urllib.request.urlopen(url, timeout=60)

        with get("docs/a é.txt") as response:
            assert response.read() == CONTENTS["docs/a é.txt"]
        victim = project.container("servers-2")["Id"]
        with get("images/big.iso") as response:
            head = response.read(1_000_000)
            docker("kill", victim)
            is_whole = head + response.read() == CONTENTS["images/big.iso"]
        assert is_whole
        project.wait_for_log("queues-2", '"GET /images/big.iso HTTP/1.1" 200')


def test_an_upstream_with_a_login_is_served_and_its_file_outlasts_the_containers(base, tmp_path):
    """The upstream is Python's own web server in a container, which ignores Range."""
    content = write_file(tmp_path / "www/pub/file", 2_000_000)
    (tmp_path / "logins").write_text("http://origin:8000 ann:secret")
    (tmp_path / "logins").chmod(0o600)
    (tmp_path / "SUMS").write_text(f"{checksum(content)}  file\n")
    (tmp_path / "SUMS").chmod(0o600)
    (tmp_path / "site.toml").write_text("""
        servers.m = { upstream = "http://origin:8000/pub", credentials_file = "logins" }
        files.all = { paths = "/*", servers = "m" }
        web.checksums = "SUMS"
    """)
    document = yaml.safe_load(write_compose_file(tmp_path, "site.toml"))
    document["services"]["origin"] = {
        "build": document["services"]["server-m"]["build"],
        "entrypoint": ["python3", "-m", "http.server", "--directory=/www"],
        "volumes": ["./www:/www:ro"],
        "init": True,
        "healthcheck": {"test": ["CMD", "true"], "interval": "2s"},
    }
    document["services"]["server-m"]["environment"]["no_proxy"] = "origin"
    (tmp_path / "docker-compose.yml").write_text(yaml.safe_dump(document))
    with Project(tmp_path, base) as project:
        project.up()
        assert ask(f"http://127.0.0.1:{project.http_port}", "/file").body == content
        assert "cannot remember" not in project.log("queue-all")
        sent = 'whittlecdn_server_sent_bytes_total{server="m"} 2'
        wait_for(lambda: sent in project.monitor("/metrics"), "the monitor to count the bytes")

        project.compose("down")
        project.up()
        again = ask(f"http://127.0.0.1:{project.http_port}", "/file")
        assert again.body == content
        assert again.headers["Cache-Status"] == "whittlecdn; fwd=stale; detail=hit"
