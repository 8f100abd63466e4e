"""What `--help` says must make sense to someone who has only the installed package."""

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from whittlecdn.cli.main import app
from whittlecdn.scheduling.policies import POLICIES


def help_of(*command):
    done = CliRunner().invoke(app, [*command, "--help"], env={"COLUMNS": "400"})
    assert done.exit_code == 0
    return done.output


@pytest.mark.parametrize("command", [[], *([name] for name in get_command(app).commands)], ids=str)
def test_flags_take_no_value_and_no_page_of_the_checkout_is_cited(command):
    text = help_of(*command)
    assert "--help" in text
    assert not [word for word in ("bool", "docs/", ".md") if word in text]


def test_every_policy_is_listed():
    words = {word.strip(",.") for word in help_of("simulate").split()}
    assert set(POLICIES) <= words
