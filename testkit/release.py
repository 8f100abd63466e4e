"""The code of a released commit, taken from this repository's history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
RELEASES = "c23abe9", "19062d5"
"""Oldest first."""
FIRST_RELEASE, LATEST_RELEASE = RELEASES[0], RELEASES[-1]


def is_in_history(commit):
    """False in a shallow clone or a source archive."""
    command = ["git", "cat-file", "-e", f"{commit}^{{commit}}"]
    return subprocess.run(command, cwd=CHECKOUT, capture_output=True).returncode == 0


def unpack(commit, directory):
    """Returns the variables under which Python imports that commit in place of the checkout."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(directory / "whittlecdn")
    variables = {"PYTHONPATH": str(directory)}
    where = [sys.executable, "-c", "import whittlecdn.cli as cli; print(cli.__file__)"]
    imported = subprocess.check_output(where, env=os.environ | variables, text=True)
    assert Path(imported.strip()).is_relative_to(directory), "the checkout shadows the release"
    return variables
