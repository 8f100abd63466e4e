"""The files that each release wrote still open, mean the same, and work."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer.main
import yaml

from testkit.downloads import ask, checksum, serve, write_file
from testkit.release import CHECKOUT, RELEASES
from tests.compatibility import recorded
from whittlecdn.cli.main import app
from whittlecdn.evaluation import load_scenario, simulate, solve
from whittlecdn.scheduling.policy_file import load_policy
from whittlecdn.scheduling.stability import bottleneck

READINGS = {each: json.loads((recorded(each) / "readings.json").read_text()) for each in RELEASES}
COMPOSE_FILES = "compose-plain.yml", "compose-inputs.yml"


@pytest.fixture(autouse=True, params=RELEASES)
def release(request, monkeypatch):
    """Every test runs among each release's files."""
    monkeypatch.chdir(recorded(request.param))
    return request.param


@pytest.mark.parametrize(
    ("release", "source"),
    [(release, source) for release in RELEASES for source in READINGS[release]["scenarios"]],
    indirect=["release"],
)
def test_a_scenario_has_the_same_fingerprint_and_load(release, source):
    scenario, then = load_scenario(source), READINGS[release]["scenarios"][source]
    assert scenario.fingerprint == then["fingerprint"]
    assert bottleneck(scenario).load == pytest.approx(then["load"], rel=1e-9)


@pytest.mark.parametrize("name", ["fit.toml", "generate.toml", "serve.toml"])
def test_a_scenario_opens_whole(name):
    """The fingerprint leaves out urls and directories."""
    written = tomllib.loads(Path(name).read_text(encoding="utf-8"))
    read = load_scenario(name).model_dump(mode="json")
    for table in "servers", "files":
        for member, keys in written[table].items():
            assert keys.items() <= read[table][member].items()


@pytest.mark.parametrize(("name", "duration"), [("fit.toml", 1e6), ("generate.toml", 1e3)])
def test_a_fitted_or_generated_scenario_runs(name, duration):
    run = simulate(name, duration=duration, replications=1)
    assert run.requests_done == run.requests_sent > 100


def test_a_saved_scenario_serves_its_files(tmp_path):
    contents = {name: write_file(tmp_path / name, 300_000) for name in ("vidéos/a", "b")}
    with serve(tmp_path, "--scenario=serve.toml") as (_, url):
        assert checksum(ask(url, "/vid%C3%A9os/a").body) == checksum(contents["vidéos/a"])
        assert checksum(ask(url, "/b").body) == checksum(contents["b"])


def test_a_tuned_policy_has_the_same_fingerprint_and_cost(release):
    policy, then = (
        load_policy("tuned.json", load_scenario("mixed")),
        READINGS[release]["tuned.json"],
    )
    assert policy.fingerprint == then["fingerprint"]
    assert solve("mixed", policy).cost == pytest.approx(then["cost"], rel=1e-3)


def services_of(name):
    return yaml.safe_load(Path(name).read_text(encoding="utf-8"))["services"]


@pytest.mark.parametrize("name", COMPOSE_FILES)
def test_a_compose_file_finds_the_images_that_it_builds(name):
    for service in services_of(name).values():
        dockerfile = (CHECKOUT / service["build"]["dockerfile"]).read_text()
        assert re.search(rf"^FROM \S+ AS {service['build']['target']}$", dockerfile, re.MULTILINE)


@pytest.mark.parametrize("name", COMPOSE_FILES)
def test_the_commands_in_a_compose_file_still_parse(name):
    commands = typer.main.get_command(app).commands
    agents = [service for service in services_of(name).values() if "command" in service]
    assert len(agents) >= 3
    for service in agents:
        words = [*service.get("entrypoint", ["whittlecdn"])[1:], *service["command"]]
        command, *arguments = (re.sub(r"\$\{\w+:-(.*?)\}", r"\1", word) for word in words)
        assert commands[command].make_context(command, arguments).params


def test_the_entry_point_of_the_inputs_service_still_stages_files():
    """Its mounts exist only in a container, so here we only watch which files it looks for."""
    _, _, module, pack = services_of("compose-inputs.yml")["inputs"]["entrypoint"]
    program = f"""
import pathlib, runpy, sys
exists = pathlib.Path.exists
pathlib.Path.exists = lambda path: print(path) if path.is_relative_to("/given") else exists(path)
sys.argv[1:] = [{pack!r}]
runpy.run_module({module!r}, run_name="__main__")
"""
    looked_for = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert sorted(looked_for) == ["/given/policy.json", "/given/scenario.toml"]
