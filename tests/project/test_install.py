"""The product as users install it, away from the checkout."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.project.test_layout import FOLDERS, ROOT

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_run(requirement, directory):
    """The new environment borrows the dependencies of this one, but not its whittlecdn."""
    environment = directory / "environment"
    venv.create(environment, symlinks=True)
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = environment / "bin/python"
    run(python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, requirement)
    where = run(python, "-c", "import whittlecdn.cli as cli; print(cli.__file__)", cwd=directory)
    assert Path(where.strip()).is_relative_to(packages)
    command = environment / "bin/whittlecdn", "run", "--duration", 40, "--json"
    result = json.loads(run(*command, cwd=directory))
    assert result["requests_done"] == result["requests_sent"] > 0


def test_a_wheel_holds_every_source_file_and_runs(source, tmp_path):
    files = {
        f"whittlecdn/{path.relative_to(source).as_posix()}"
        for path in source.glob("*/**/*")
        if path.is_file()
    } | {"whittlecdn/pyproject.toml"}
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == files
    install_and_run(wheel, tmp_path)


def test_an_install_from_git_runs(source, tmp_path, needs):
    git = needs("git"), "-c", "user.name=test", "-c", "user.email=test@example.org"
    for arguments in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Snapshot"]:
        run(*git, *arguments, cwd=source)
    install_and_run(f"git+{source.as_uri()}", tmp_path)
