"""`run`, `check`, `index` and their errors, as a user meets them."""

import json
import os
import signal
import socket

import psutil
import pytest

from testkit.processes import Process, wait_for, whittlecdn, whittlecdn_json
from whittlecdn.broker.embedded import free_port
from whittlecdn.evaluation import simulate
from whittlecdn.scheduling.scenario_file import format_scenario, load_scenario


@pytest.fixture
def overloaded(tmp_path):
    path = tmp_path / "hot.toml"
    path.write_text(format_scenario(load_scenario("w").scaled({"f1": 3})))
    return path


def test_run_tells_each_agents_story_and_sends_the_simulators_requests(tmp_path):
    result = whittlecdn_json("run", "--duration", 100, "--speedup", 100, "--log-dir", tmp_path)
    simulated = simulate("trio", duration=100, replications=1)
    for file, measures in result["files"].items():
        assert measures["requests_done"] == simulated.files[file].requests_sent
        story = (tmp_path / f"queue-{file}.log").read_text()
        assert story.count(" arrived ") == story.count(" departed ") == measures["requests_done"]
        assert "published index" in story
    assert "switched to" in (tmp_path / "server-s1.log").read_text()


def test_workers_share_the_agents():
    done = whittlecdn("run", "ring", "--duration", 30, "--workers", 3, "--json")
    result = json.loads(done.stdout)
    assert result["requests_done"] == result["requests_sent"] > 0
    assert all(f"{name} " in done.stderr for name in ("queue-f1+4", "queue-f2+4", "server-s1+9"))


def test_a_run_too_short_for_any_request_prints_no_nan():
    done = whittlecdn("run", "--duration", 0.001, "--speedup", 0.01)
    assert done.returncode == 0
    assert "nan" not in done.stdout.lower()
    assert done.stdout.strip().splitlines()[-1].split() == ["all", "0", "0", "0", "0", "–", "–"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_process_behind(number):
    arguments = ["run", "pair", "--duration", 1e6, "--json"]
    with Process.whittlecdn(*arguments, start_new_session=True) as run:
        run.wait_for_event("departed", 3)
        children = psutil.Process(run.pid).children(recursive=True)
        assert children
        os.killpg(run.pid, number)
        if number != signal.SIGKILL:
            result = run.result()
            assert result["interrupted"]
            assert result["requests_done"] >= 3
            assert result["cost"] > 0
        wait_for(lambda: not any(map(is_running, children)), "the children to end")


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_run_restarts_its_broker_if_that_dies():
    with Process.whittlecdn("run", "pair", "--duration", 100, "--json") as run:
        run.wait_for_event("departed")
        (broker,) = psutil.Process(run.pid).children()
        broker.kill()
        result = run.result()
        assert result["requests_done"] == result["requests_sent"]
        assert run.events("lost the broker")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "tiro"], "did you mean 'trio'"),
        (["check", "missing.toml"], "missing.toml: cannot read it"),
        (["run", "--policy", "whitle"], "did you mean 'whittle'"),
        (["run", "--policy", "optimal"], "cannot run live"),
        (["run", "--speedup", "nan"], "--speedup must be between"),
        (["run", "--duration", 10, "--warmup", 10], "less than the duration"),
        (["run", "--cluster", "a/b"], "cluster: the name 'a/b'"),
        (["run", "--broker", "http://localhost"], "expected mqtt://"),
        (["queue", "trio", "f4"], "unknown file type 'f4'"),
        (["server", "trio", "--shard", "3/2"], "--shard must be"),
        (["load", "trio", "--rate-factor", 2], "overloaded"),
        (["load", "trio", "--only", "f1", "--rate-factor", 6], "{f1} offer 0.6"),
        (["load", "trio", "--only", "F1"], "--only: unknown file type 'F1'; did you mean 'f1'"),
    ],
    ids=lambda value: " ".join(map(str, value)) if isinstance(value, list) else "",
)
def test_bad_input_gets_one_message_and_exit_2(arguments, words):
    done = whittlecdn(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    (message,) = done.stderr.splitlines()
    assert words in message


def test_an_unreachable_broker_is_named():
    url = f"mqtt://127.0.0.1:{free_port()}"
    done = whittlecdn("run", "--broker", url)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].endswith(f"{url}: Connection refused")


def test_so_is_a_port_that_never_answers():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}"
        done = whittlecdn("server", "pair", env=os.environ | {"WHITTLECDN_BROKER": url})
    assert done.returncode == 2
    (message,) = done.stderr.splitlines()
    assert f"{url}: it does not answer" in message


def test_an_overloaded_scenario_is_refused_unless_allowed(overloaded):
    refused = whittlecdn("run", overloaded)
    assert refused.returncode == 2
    assert "file types {f1}" in refused.stderr
    result = whittlecdn_json(
        "run", overloaded, "--allow-overload", "--duration=60", "--queue-limit=2"
    )
    assert result["requests_refused"] == result["requests_sent"] - result["requests_done"] > 0


def test_check_gives_the_load_of_the_tightest_set(overloaded):
    assert whittlecdn_json("check", "trio")["load"] == pytest.approx(0.8)
    report = whittlecdn_json("check", overloaded, "--allow-overload")
    assert (report["stable"], report["load"]) == (False, pytest.approx(1.5))
    assert whittlecdn("check", overloaded).returncode == 2


def test_index_is_null_where_it_is_not_finite():
    index = whittlecdn_json("index", "w", "--upto", 2)["index"]
    assert index["f1"] == {"s1": [None, None]}
    assert index["f2"]["s2"] == pytest.approx([-50, -130])
