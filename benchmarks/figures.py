"""What a benchmark yields."""

from dataclasses import dataclass

from testkit.processes import find_program, whittlecdn_json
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


def live_beside_simulated(what, tolerance, *options, speedup=None):
    """The cost of `run` with these options, and of `simulate` on the same requests."""
    pace = [f"--speedup={speedup}"] if speedup else []
    live = whittlecdn_json("run", *options, *pace, timeout=600)["cost"]
    simulated = whittlecdn_json("simulate", *options, "--replications=1")["cost"]
    return Figure(
        what,
        f"{live:.4g} ({live / simulated:.3f})",
        f"simulated on the same requests: {simulated:.4g}",
        f"within {tolerance:.0%}",
        abs(live / simulated - 1) <= tolerance,
    )


def released_code(commit, folder):
    """Unpacks that release there, and gives the variables that select it."""
    if not is_in_history(commit):
        raise UnavailableError(f"this checkout lacks the released commit {commit}")
    return unpack(commit, folder)
