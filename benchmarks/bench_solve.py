"""`solve` against every independently known cost: how near it comes, and how long it takes.

Each time is the wall-clock time of the whole command, start-up included, with numba's cache warm.
"""

import time

from benchmarks.figures import Figure
from testkit.known_costs import KNOWN_COSTS
from testkit.processes import whittlecdn_json

MOST_ERROR = 1e-3
MOST_TIMES_THE_QUICKEST = 5
"""The quickest is nearly all start-up, so it stands for the machine's speed."""


def error(found, known):
    """Calling a stable policy unstable, or the reverse, is infinitely wrong."""
    if None in (found, known):
        return 0 if found == known else float("inf")
    return abs(found / known - 1)


def measure():
    whittlecdn_json("solve", "trio")  # Compiles.
    errors, seconds = {}, {}
    for name, costs in KNOWN_COSTS.items():
        for policy, known in costs.items():
            case, started = f"`{policy}` on `{name}`", time.perf_counter()
            errors[case] = error(whittlecdn_json("solve", name, "--policy", policy)["cost"], known)
            seconds[case] = time.perf_counter() - started

    worst, slowest = max(errors, key=errors.get), max(seconds, key=seconds.get)
    yield Figure(
        f"largest error over {len(errors)} known costs",
        f"{errors[worst]:.3%} ({worst})",
        target=f"≤ {MOST_ERROR:.1%}",
        met=errors[worst] <= MOST_ERROR,
    )
    quickest = min(seconds.values())
    yield Figure(
        "slowest of them",
        f"{seconds[slowest]:.1f} s ({seconds[slowest] / quickest:.1f}×; {slowest})",
        f"{quickest:.1f} s (the quickest)",
        f"≤ {MOST_TIMES_THE_QUICKEST}×",
        seconds[slowest] <= MOST_TIMES_THE_QUICKEST * quickest,
    )
