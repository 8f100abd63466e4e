"""The tutorial's commands, in order, in a fresh clone."""

import os
import re
import sys
import time

import pytest

from testkit.processes import PATIENCE_S, Process
from tests.support.compose import Project
from tests.support.manual import ROOT, page, steps_of

*IN_DOCKER, MIRRORS = steps_of(page("tutorial.md"))


def output_of(example, project):
    if not example.code.startswith("docker-compose logs"):
        return project.shell(example.code, check=True)
    # A reader takes a while to type, and the traffic is random, so a log gets time to fill.
    deadline = time.monotonic() + PATIENCE_S
    while True:
        printed = project.shell(example.code)
        if example.is_shown_by(printed) or time.monotonic() > deadline:
            return printed


@pytest.mark.compose
def test_the_cluster_prints_what_the_tutorial_shows(clone, base):
    with Project(clone, base) as project:
        for example in IN_DOCKER:
            example.check(output_of(example, project))
        assert project.containers() == []


@pytest.mark.slow
def test_the_mirrors_print_what_the_tutorial_shows(tmp_path):
    assert MIRRORS.code == "make mirrors"
    module = re.search(r"^mirrors:.*\n.* -m (\S+)$", (ROOT / "Makefile").read_text(), re.M)[1]
    command = [sys.executable, "-m", module, "--port=0", "--rounds=2"]
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    with Process(command, cwd=ROOT, env=variables) as example:
        assert example.wait() == 0, example.stderr
        assert "Serving 3 mirrors at http://" in example.stdout
        assert example.stdout.count("Each got 200 MB in") == 2
        sent = [int(size) for size in re.findall(r"The mirrors sent (\d+) MB", example.stdout)]
        assert sent == [pytest.approx(200, rel=0.1), 0] * 2
        assert "The monitor is at http://" in example.stderr
        MIRRORS.check(example.stdout + example.stderr)
    assert list(tmp_path.iterdir()) == []
