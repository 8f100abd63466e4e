"""What `sized` gains by weighing shares by idleness, against the release that does not.

All policies get the same requests, under `--order shortest`. Half of the random networks have
rates within 4 to 1 and mean sizes within 16 to 1; in the others they spread over 25 and 100 to 1.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, live_beside_simulated, released_code
from testkit.networks import large_random, two_speeds, widely_spread
from whittlecdn.evaluation import load_scenario, simulate
from whittlecdn.scheduling.scenario_file import SHIPPED, format_scenario

RELEASE, FIRST_SEED = "19062d5", int(os.environ.get("FIRST_SEED", "0"))
NETWORKS, HEAVY_LOAD, REQUESTS, REPLICATIONS = 60, 0.95, 1_000_000, 4
SHIFT_LOAD, SHIFT_NETWORKS, SHIFT_RUNS, SETTLED_AFTER, WINDOW = 0.8, 20, 100, 5_000, 2_000
LIVE_S, LIVE_SPEEDUP = 600, 5
IN_THE_RELEASE = """
import json, sys
from whittlecdn.evaluation import simulate
jobs = json.load(sys.stdin)
print(json.dumps([simulate(path, "sized", **options).cost for path, options in jobs]))
"""


def measure():
    with tempfile.TemporaryDirectory() as scratch:
        variables = os.environ | released_code(RELEASE, Path(scratch))

        def to_release(networks):
            ours = _costs(networks, "sized")
            return ours, ours / _released_costs(networks, Path(scratch), variables)

        networks = _random(NETWORKS, HEAVY_LOAD)
        costs, ratios = to_release(networks)
        what = f"{NETWORKS} random networks at load {HEAVY_LOAD}"
        yield _mean(what, ratios, f"`sized` at {RELEASE}", 0.8)
        ratios = costs / np.minimum(_costs(networks, "whittle"), _costs(networks, "max-weight"))
        rivals = "the better of `whittle` and `max-weight`"
        yield _mean("the same", ratios, rivals, 0.85)
        yield _worst("the worst of those", ratios, rivals, 1.5)
        _, ratios = to_release(_random(NETWORKS, HEAVY_LOAD, "pareto"))
        yield _mean("the same, with Pareto sizes", ratios, f"`sized` at {RELEASE}", 1)
        _, ratios = to_release(list(map(load_scenario, SHIPPED)))
        yield _worst("the worst of the shipped networks", ratios, f"`sized` at {RELEASE}", 1.03)

        ratios = [_after_a_shift(network) for network in _random(SHIFT_NETWORKS, SHIFT_LOAD)]
        yield Figure(
            f"cost {SETTLED_AFTER:,} arrivals after a shift, least and most of {len(ratios)}",
            f"{min(ratios):.2f}, {max(ratios):.2f}",
            "its new long-run level: 1",
            "within 20%",
            all(abs(ratio - 1) <= 0.2 for ratio in ratios),
        )
        yield _live(Path(scratch, "two-speeds.toml"))


def _random(count, load, sizes="exponential"):
    seeds = range(FIRST_SEED, FIRST_SEED + count // 2)
    return [make(seed, load, sizes) for make in (large_random, widely_spread) for seed in seeds]


def _options(network):
    duration = REQUESTS / network.total_arrival_rate()
    return {"duration": duration, "replications": REPLICATIONS, "order": "shortest"}


def _costs(networks, policy):
    return np.array([simulate(each, policy, **_options(each)).cost for each in networks])


def _released_costs(networks, folder, variables):
    jobs = []
    for number, network in enumerate(networks):
        (path := folder / f"{number}.toml").write_text(format_scenario(network))
        jobs.append((str(path), _options(network)))
    command = [sys.executable, "-c", IN_THE_RELEASE]
    printed = subprocess.check_output(command, input=json.dumps(jobs).encode(), env=variables)
    return np.array(json.loads(printed))


def _mean(what, ratios, baseline, most):
    mean = statistics.geometric_mean(ratios)
    halves = " and ".join(f"{statistics.geometric_mean(half):.2f}" for half in np.split(ratios, 2))
    measured = f"{mean:.3f} (by halves, {halves}; at worst {ratios.max():.2f})"
    return Figure(f"{what}: geometric mean", measured, baseline, f"at most {most}", mean <= most)


def _worst(what, ratios, baseline, most):
    return Figure(what, f"{ratios.max():.3f}", baseline, f"at most {most}", ratios.max() <= most)


def _after_a_shift(network):
    """Until the shift, every other file type has a tenth of its traffic, and the rest have more."""
    names, rate = list(network.files), network.total_arrival_rate()
    former = network.scaled(dict.fromkeys(names[::2], 0.1)).at_load(SHIFT_LOAD)
    shift_at = SETTLED_AFTER / former.total_arrival_rate()
    factors = {
        name: former.files[name].arrival_rate / network.files[name].arrival_rate for name in names
    }
    crowds = [
        {"start": 0, "duration": shift_at, "factor": factor, "files": [name]}
        for name, factor in factors.items()
    ]
    warmup = shift_at + SETTLED_AFTER / rate
    window = {"warmup": warmup, "duration": warmup + WINDOW / rate, "replications": SHIFT_RUNS}
    shifted = simulate(network.replaced(crowds=crowds), "sized", order="shortest", **window)
    return shifted.cost / _costs([network], "sized").item()


def _live(path):
    path.write_text(format_scenario(two_speeds()))
    options = [path, "--policy=sized", "--guard=0.25", f"--duration={LIVE_S}"]
    return live_beside_simulated("cost on two speeds, live", 0.15, *options, speedup=LIVE_SPEEDUP)
