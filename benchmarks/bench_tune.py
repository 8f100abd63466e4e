"""`tune` on the small shipped networks: its gap to the optimum, and how long it takes.

Each time is the wall-clock time of the whole command at the default budget, with numba's cache
warm. The written file is then costed by `solve`, and held to an independently known optimum.
"""

import tempfile
import time
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.known_costs import KNOWN_COSTS
from tests.support.processes import whittlecdn_json
from whittlecdn.evaluation import load_scenario, solve
from whittlecdn.scheduling.policy_file import load_policy

MOST_GAPS = {"pair": 0.005, "trio": 0.005, "lopsided": 0.02, "mixed": 0.02, "w": 0.05}
MOST_SECONDS = 60


def timed_tuning(source, scenario):
    """What the command printed, the policy in the file that it wrote, and its seconds."""
    with tempfile.TemporaryDirectory() as directory:
        path, started = Path(directory, "tuned.json"), time.perf_counter()
        printed = whittlecdn_json("tune", source, "-o", path, timeout=900)
        seconds = time.perf_counter() - started
        return printed, load_policy(path, scenario), seconds


def measure():
    timed_tuning("trio", load_scenario("trio"))  # Compiles.
    seconds = {}
    for name, most in MOST_GAPS.items():
        scenario, known = load_scenario(name), KNOWN_COSTS[name]
        _, policy, seconds[name] = timed_tuning(name, scenario)
        gap = solve(scenario, policy).cost / known["optimal"] - 1
        whittle, max_weight = (known[p] / known["optimal"] - 1 for p in ("whittle", "max-weight"))
        yield Figure(
            f"gap to the optimum on `{name}`",
            f"{max(gap, 0):.2%}",
            f"`whittle` {whittle:.1%}, `max-weight` {max_weight:.1%}",
            f"≤ {most:.1%}",
            gap <= most,
        )
    slowest = max(seconds, key=seconds.get)
    yield Figure(
        "slowest of them to tune",
        f"{seconds[slowest]:.1f} s (`{slowest}`)",
        f"{min(seconds.values()):.1f} s (the quickest)",
        f"< {MOST_SECONDS} s",
        seconds[slowest] < MOST_SECONDS,
    )
