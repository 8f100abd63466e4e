"""The Compose files that the release wrote, brought up on today's code."""

import json
import shutil

import pytest

from testkit.downloads import ask, checksum, write_file
from tests.compatibility import RECORDED
from tests.support.compose import Project, assert_all_done

pytestmark = pytest.mark.compose


@pytest.fixture
def upgraded(clone, tmp_path):
    """A checkout in which a user of the release has kept their files."""
    folder = tmp_path / "checkout"
    for source in clone, RECORDED:
        shutil.copytree(source, folder, dirs_exist_ok=True)
    return folder


def test_one_without_the_inputs_service_finishes_every_request(base, upgraded):
    shutil.copy(upgraded / "compose-plain.yml", upgraded / "docker-compose.yml")
    with Project(upgraded, base) as project:
        project.up()
        assert not project.containers("inputs")
        done = project.run("load", "--rate-factor=0.5", "--duration=20", "--seed=1", "--json")
    result = json.loads(done.stdout)
    assert_all_done(result)
    assert result["policy"] == "tuned"


def test_one_with_it_serves_its_files(base, upgraded):
    content = write_file(upgraded / "www/vidéos/film", 3_000_000)
    shutil.copy(upgraded / "compose-inputs.yml", upgraded / "docker-compose.yml")
    with Project(upgraded, base) as project:
        project.up()
        assert project.container("inputs")["State"]["ExitCode"] == 0
        reply = ask(f"http://127.0.0.1:{project.http_port}", "/vid%C3%A9os/film")
    assert checksum(reply.body) == checksum(content)
