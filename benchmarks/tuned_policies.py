"""What the benchmarks of `tune` share: running the command, and moving the traffic afterwards."""

import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from tests.support.processes import whittlecdn_json
from whittlecdn.evaluation import simulate
from whittlecdn.scheduling.policy_file import load_policy
from whittlecdn.scheduling.scenario_file import format_scenario
from whittlecdn.scheduling.stability import bottleneck

BASELINES = ("whittle", "max-weight")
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


def _moves(scenario):
    """Different ways to move every rate up or down; on a small network, all that it can carry."""
    draws = np.random.default_rng(0).choice([0.8, 1.2], (100, len(scenario.files)))
    distinct = dict.fromkeys(map(tuple, draws.tolist()))
    moved = (scenario.scaled(dict(zip(scenario.files, f, strict=True))) for f in distinct)
    return islice((each for each in moved if bottleneck(each).load <= _HIGHEST_LOAD), _MOVES)
