"""What a benchmark yields."""

from dataclasses import dataclass

from testkit.processes import find_program
from testkit.release import is_in_history, unpack

MOST_LOSS = 0.05
"""How much worse than the latest release a figure for real files may be."""


@dataclass(frozen=True)
class Figure:
    what: str
    measured: str
    baseline: str = ""
    target: str = ""
    met: bool | None = None
    """None for a figure that has no target."""


class UnavailableError(Exception):
    """The benchmark cannot run on this machine, for the reason given."""


def program(name):
    if path := find_program(name):
        return path
    raise UnavailableError(f"{name} is not installed")


def released_code(commit, folder):
    """Unpacks that release there, and gives the variables that select it."""
    if not is_in_history(commit):
        raise UnavailableError(f"this checkout lacks the released commit {commit}")
    return unpack(commit, folder)
