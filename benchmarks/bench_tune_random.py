"""`tune` on 30 random small networks, with every cost from the exact solver."""

import time

import numpy as np

from benchmarks.figures import Figure
from benchmarks.tuned_policies import MOST_LOSS
from testkit.networks import small_random
from whittlecdn.evaluation import solve, tune

SEEDS = range(30)
MOST_MEAN_GAP = 0.02


def costs_on(scenario):
    """Of the optimum, the tuned tables, `whittle` and `max-weight`; and the seconds of tuning."""
    started = time.perf_counter()
    tuning = tune(scenario)
    seconds = time.perf_counter() - started
    if tuning.method == "exact" and tuning.optimal:
        costs = [tuning.optimal, tuning.cost, *tuning.baselines.values()]
    else:
        policies = "optimal", tuning.policy, *tuning.baselines
        costs = [solve(scenario, policy).cost for policy in policies]
    return *(cost or np.inf for cost in costs), seconds


def measure():
    optimal, tuned, whittle, max_weight, seconds = np.transpose(
        [costs_on(small_random(seed)) for seed in SEEDS]
    )
    gaps, *baselines = (costs / optimal - 1 for costs in (tuned, whittle, max_weight))
    compared = "`whittle` {:.1%}, `max-weight` {:.1%}"
    yield Figure(
        f"mean gap to the optimum over {len(SEEDS)} networks",
        f"{gaps.mean():.2%}",
        compared.format(*map(np.mean, baselines)),
        f"≤ {MOST_MEAN_GAP:.0%}",
        gaps.mean() <= MOST_MEAN_GAP,
    )
    yield Figure("largest gap", f"{gaps.max():.2%}", compared.format(*map(np.max, baselines)))
    loss = (tuned / np.minimum(whittle, max_weight)).max() - 1
    yield Figure(
        "largest loss to the better of `whittle` and `max-weight`",
        f"{loss:.3%}",
        target=f"≤ {MOST_LOSS:.1%}",
        met=loss <= MOST_LOSS,
    )
    yield Figure(
        "slowest to tune", f"{seconds.max():.1f} s", f"{np.median(seconds):.1f} s (the median)"
    )
