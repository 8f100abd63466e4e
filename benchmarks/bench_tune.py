"""`tune` on the small shipped networks: its gap to the optimum, its time, and other traffic.

Each time is the wall-clock time of the whole command at the default budget, with numba's cache
warm. The written file is then costed by `solve`, and held to an independently known optimum.
"""

from benchmarks.figures import Figure
from benchmarks.tuned_policies import BASELINES, timed_tuning, under_moved_traffic
from testkit.known_costs import KNOWN_COSTS
from whittlecdn.evaluation import load_scenario, solve

MOST_GAPS = {"pair": 0.005, "trio": 0.005, "lopsided": 0.02, "mixed": 0.02, "w": 0.05}


def measure():
    timed_tuning(load_scenario("trio"))  # Compiles.
    seconds = {}
    for name, most in MOST_GAPS.items():
        scenario, known = load_scenario(name), KNOWN_COSTS[name]
        policy, seconds[name] = timed_tuning(scenario)
        gap = solve(scenario, policy).cost / known["optimal"] - 1
        whittle, max_weight = (known[p] / known["optimal"] - 1 for p in BASELINES)
        yield Figure(
            f"gap to the optimum on `{name}`",
            f"{max(gap, 0):.2%}",
            f"`whittle` {whittle:.1%}, `max-weight` {max_weight:.1%}",
            f"≤ {most:.1%}",
            gap <= most,
        )
        yield under_moved_traffic(f"`{name}`", scenario, policy)
    slowest = max(seconds, key=seconds.get)
    yield Figure(
        "slowest of them to tune",
        f"{seconds[slowest]:.1f} s (`{slowest}`)",
        f"{min(seconds.values()):.1f} s (the quickest)",
    )
