"""`tune` on networks too large to solve, at the default budget.

Gains come from 20 paired replications under a seed that tuning never saw, with 95% intervals.
"""

import numpy as np

from benchmarks.figures import Figure
from benchmarks.networks import zipf
from benchmarks.tuned_policies import BASELINES, UNSEEN_SEED, timed_tuning, under_moved_traffic
from whittlecdn.evaluation import load_scenario, simulate
from whittlecdn.evaluation.intervals import ci95

RING_AIM, MOST_LOSS, MOST_SECONDS = 0.03, 0.005, 300


def gains(scenario, policy):
    """Over each baseline: the mean fraction of its cost that is saved, and the half-width."""
    tuned, *baselines = (
        np.array(simulate(scenario, each, seed=UNSEEN_SEED, replications=20).costs)
        for each in (policy, *BASELINES)
    )
    saved = [(costs - tuned) / costs.mean() for costs in baselines]
    return [(each.mean(), ci95(each)) for each in saved]


def measure():
    timed_tuning(load_scenario("ring"), "--budget", 1)  # Compiles.
    for name, scenario, least_gain in (
        ("`ring`", load_scenario("ring"), RING_AIM),
        ("200 Zipf file types", zipf(), -MOST_LOSS),
        ("200 Zipf file types of unequal sizes", zipf(size_spread=1), -MOST_LOSS),
    ):
        policy, seconds = timed_tuning(scenario)
        whittle, max_weight = gains(scenario, policy)
        yield Figure(
            f"gain over `whittle` on {name}",
            "{:.2%} ± {:.2%}".format(*whittle),
            "{:.2%} ± {:.2%} over `max-weight`".format(*max_weight),
            f"≥ {least_gain:.1%} over both",
            min(whittle[0], max_weight[0]) >= least_gain,
        )
        yield Figure(
            f"time to tune {name}",
            f"{seconds:.0f} s",
            target=f"< {MOST_SECONDS} s",
            met=seconds < MOST_SECONDS,
        )
        yield under_moved_traffic(name, scenario, policy)
