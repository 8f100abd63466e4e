"""The file that `tune` writes, in the hands of the other commands and of the agents."""

import json

import pytest
from typer.testing import CliRunner

from testkit.known_costs import KNOWN_COSTS
from testkit.processes import whittlecdn, whittlecdn_json
from tests.support.virtual import VirtualNetwork
from whittlecdn.cli.main import app
from whittlecdn.evaluation import InputError, compare, load_scenario, simulate, tune
from whittlecdn.scheduling.policy_file import load_policy


def printed_by(*arguments):
    """Run a command in this process, which spares it the start-up."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    """The file for `mixed`, and what the command printed."""
    path = tmp_path_factory.mktemp("tuned") / "mixed.json"
    return path, whittlecdn_json("tune", "mixed", "-o", path, "--budget", 600)


def test_solve_confirms_the_cost_that_tune_printed(tuned):
    path, printed = tuned
    solution = json.loads(printed_by("solve", "mixed", "--policy", path, "--json"))
    assert solution["policy"] == "tuned"
    assert solution["cost"] == pytest.approx(printed["cost"])
    assert printed["cost"] < KNOWN_COSTS["mixed"]["max-weight"]


def test_run_serves_the_requests_that_simulate_does(tuned):
    arguments = ["mixed", "--policy", tuned[0], "--duration", 10]
    live = whittlecdn_json("run", *arguments, "--speedup", 20)
    simulated = json.loads(printed_by("simulate", *arguments, "--replications", 1, "--json"))
    assert live["policy"] == simulated["policy"] == "tuned"
    assert live["requests_done"] == simulated["requests_done"] > 0


def test_agents_make_the_choices_that_the_simulator_does(tuned):
    scenario = load_scenario("mixed")
    network = VirtualNetwork(scenario, load_policy(tuned[0], scenario))
    network.start(queues=scenario.files, servers=scenario.servers)
    live = network.finish(network.start_load(100)).cost
    same, other = (
        simulate(scenario, policy, duration=100, replications=1).cost
        for policy in (tuned[0], "whittle")
    )
    assert live == pytest.approx(same, rel=1e-6)
    assert live != pytest.approx(other, rel=1e-3)


def test_compare_tunes_by_itself():
    policies = compare("mixed", ["tuned", "max-weight"], duration=1000).policies
    assert policies["tuned"].cost < policies["max-weight"].cost


def test_it_prints_the_costs_and_the_way_to_run_the_file(tmp_path):
    path = tmp_path / "my tables.json"
    printed = printed_by("tune", "pair", "-o", path)
    assert "3.6% less than whittle" in printed
    assert f"--policy '{path}'" in printed


def test_real_files_are_tuned_for_the_order_that_serves_them(tmp_path):
    source = tmp_path / "site.toml"
    source.write_text(
        'servers.s1 = { rate = 1, url = "http://127.0.0.1:9001" }\n'
        'files.f1 = { arrival_rate = 0.5, servers = "s1", paths = "/*" }\n'
    )
    assert "order shortest" in printed_by(
        "tune", source, "-o", tmp_path / "t.json", "--budget", 0.1
    )
    assert tune(source, budget=0.1).order == "shortest"
    assert tune(source, budget=0.1, order="fifo").order == "fifo"


def test_a_file_for_another_network_is_refused_by_name(tuned):
    done = whittlecdn("run", "pair", "--policy", tuned[0])
    assert done.returncode == 2
    assert "mixed.json: tuned for a different network: the scenario lacks its servers s3" in (
        done.stderr
    )


def test_an_output_that_cannot_be_written_is_refused_before_the_work(tmp_path):
    with pytest.raises(InputError, match="there is no directory"):
        printed_by("tune", "ring", "-o", tmp_path / "absent" / "ring.json", "--budget", 3600)
