"""What `run` tells a person, into a pipe and on a terminal."""

import contextlib
import os
import pty
import re
import subprocess

import pytest

from testkit.processes import COMMAND, whittlecdn
from whittlecdn.evaluation import simulate, solve


def prose(text):
    return " ".join(text.split())


def test_it_opens_with_the_network_and_ends_with_what_the_cost_means():
    done = whittlecdn("run", "pair", "--duration", 60, "--speedup", 50)
    assert done.stderr.startswith("pair has 2 file types on 2 servers")
    assert "how urgent it is" in prose(done.stderr)
    assert " arrived " in done.stderr

    def figures(label):
        (line,) = (line for line in done.stdout.splitlines() if line.startswith(label))
        return [float(word) for word in re.findall(r"(?<=  )[\d.]+", line)]

    for policy, label in ("whittle", "whittle, simulated"), ("max-weight", "max-weight, "):
        same_requests = simulate("pair", policy, duration=60, replications=1).cost
        assert figures(label) == pytest.approx(
            [same_requests, solve("pair", policy).cost], rel=0.01
        )
    assert figures("whittle, live") == pytest.approx(figures("all")[3:4], rel=0.01)
    saving = 1 - figures("whittle, simulated")[0] / figures("least-conn")[0]
    said = re.search(r"whittle costs (\d+)% less than a load balancer", prose(done.stdout))
    assert int(said[1]) == pytest.approx(100 * saving, abs=1)
    assert re.search(r"nine in ten cost between [\d.]+ and [\d.]+", prose(done.stdout))


@pytest.mark.parametrize("option", ["--json", "--log-format=json", "--log-level=error"])
def test_a_log_that_is_for_a_program_or_quiet_has_no_prose(option):
    done = whittlecdn("run", "pair", "--duration", 0.001, "--speedup", 0.01, option)
    assert done.returncode == 0
    assert "file types" not in done.stderr


@pytest.mark.slow
def test_a_terminal_gets_the_live_view_and_the_way_to_the_logs(tmp_path):
    screen, line = pty.openpty()
    command = [*COMMAND, "run", "pair", "--duration=400", "--speedup=50"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "200", "TMPDIR": str(tmp_path)}
    shown = b""
    with subprocess.Popen(command, stdout=line, stderr=line, env=environment) as run:
        os.close(line)
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", buffering=0) as reader:
            while chunk := reader.read(65536):
                shown += chunk
    text = shown.decode()
    assert run.returncode == 0
    assert "marks who serves whom" in text
    assert "arrived          request=" not in text

    (hint,) = re.findall(r"grep -h .*sort", text)
    followed = subprocess.run(hint, shell=True, capture_output=True, text=True, check=True).stdout
    events = {line.split()[2] for line in followed.splitlines()}
    assert events == {"sent", "arrived", "departed", "answered"}
    (folder,) = re.findall(r"whittlecdn explain (\S+)", text)
    assert "its own work" in whittlecdn("explain", folder).stdout
