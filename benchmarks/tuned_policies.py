"""What the benchmarks of `tune` share: running the command, and simulating its tables."""

import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from testkit.processes import whittlecdn_json
from whittlecdn.evaluation import simulate
from whittlecdn.evaluation.intervals import ci95
from whittlecdn.scheduling.policy_file import load_policy
from whittlecdn.scheduling.scenario_file import format_scenario
from whittlecdn.scheduling.stability import bottleneck

BASELINES = ("whittle", "max-weight")
MOST_LOSS = 0.005
"""To the better of those."""
UNSEEN_SEED = 2024

_MOVES = 8
# Nearer to 1, no run of a practical length tells a stable policy from an unstable one.
_HIGHEST_LOAD = 0.97


def timed_tuning(scenario, *options):
    """The policy in the file that the command wrote, and the wall-clock seconds that it took."""
    with tempfile.TemporaryDirectory() as directory:
        source, path = Path(directory, "scenario.toml"), Path(directory, "tuned.json")
        source.write_text(format_scenario(scenario))
        started = time.perf_counter()
        whittlecdn_json("tune", source, "-o", path, *options, timeout=900)
        seconds = time.perf_counter() - started
        return load_policy(path, scenario), seconds


def under_moved_traffic(name, scenario, policy):
    """The tables stay as they were tuned, while `whittle` is told the new rates."""
    stable, changes, loads = [], [], []
    for moved in _moves(scenario):
        tuned, *baselines = (
            simulate(moved, each, seed=UNSEEN_SEED, replications=2) for each in (policy, *BASELINES)
        )
        stable.append(tuned.stable)
        changes.append([tuned.cost / baseline.cost - 1 for baseline in baselines])
        loads.append(bottleneck(moved).load)
    spans = (
        f"{min(c):+.1%} to {max(c):+.1%} on `{b}`"
        for b, c in zip(BASELINES, np.transpose(changes), strict=True)
    )
    return Figure(
        f"{name} with each rate moved by ±20%, to loads of {min(loads):.2f}–{max(loads):.2f}",
        f"stable in {sum(stable)} of {len(stable)}",
        f"its cost is {', '.join(spans)}",
        "stable in all",
        all(stable),
    )


def on_large_network(name, scenario, least_gain):
    """Tune at the default budget, then simulate under a seed that tuning never saw."""
    timed_tuning(scenario, "--budget", 0.1)  # Compiles.
    policy, seconds = timed_tuning(scenario)
    whittle, max_weight = _gains(scenario, policy)
    yield Figure(
        f"gain over `whittle` on {name}, with its 95% interval",
        "{:.2%} ± {:.2%}".format(*whittle),
        "{:.2%} ± {:.2%} over `max-weight`".format(*max_weight),
        f"≥ {least_gain:.1%} over both",
        min(whittle[0], max_weight[0]) >= least_gain,
    )
    yield Figure(f"time to tune {name}", f"{seconds:.0f} s")
    yield under_moved_traffic(name, scenario, policy)


def _gains(scenario, policy):
    """Over each baseline: the mean fraction of its cost that is saved, and the half-width."""
    tuned, *baselines = (
        np.array(simulate(scenario, each, seed=UNSEEN_SEED, replications=10).costs)
        for each in (policy, *BASELINES)
    )
    saved = [(costs - tuned) / costs.mean() for costs in baselines]
    return [(each.mean(), ci95(each)) for each in saved]


def _moves(scenario):
    """Different ways to move every rate up or down; on a small network, all that it can carry."""
    draws = np.random.default_rng(0).choice([0.8, 1.2], (100, len(scenario.files)))
    distinct = dict.fromkeys(map(tuple, draws.tolist()))
    moved = (scenario.scaled(dict(zip(scenario.files, f, strict=True))) for f in distinct)
    return islice((each for each in moved if bottleneck(each).load <= _HIGHEST_LOAD), _MOVES)
