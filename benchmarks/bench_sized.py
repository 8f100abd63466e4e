"""What `sized` costs under `--order shortest`, beside `whittle` and the paper's optimum.

Both policies get the same requests, at the default length and replications of `simulate`. The
random networks have 3–12 file types on 2–8 unequal servers, with mixed sizes and costs.
"""

import statistics

from benchmarks.figures import Figure
from testkit.known_costs import KNOWN_COSTS
from testkit.networks import large_random
from whittlecdn.evaluation import simulate

SHIPPED = "pair", "trio", "ring", "w", "lopsided", "mixed"
RANDOM_NETWORKS, HEAVY_LOAD = 30, 0.95


def measure():
    ratios = {}
    for name in SHIPPED:
        sized, whittle = (_run(name, policy).cost for policy in ("sized", "whittle"))
        ratios[name] = ratio = sized / whittle
        measured, baseline = f"{sized:.4g} ({ratio:.3f})", f"`whittle`: {whittle:.4g}"
        target, met = "at most 1.05", ratio <= 1.05
        if optimum := KNOWN_COSTS.get(name, {}).get("optimal"):
            measured += f", {1 - sized / optimum:.0%} under the optimum"
            target, met = f"{target}, and 30% under", met and sized <= 0.7 * optimum
        yield Figure(f"cost on `{name}`", measured, baseline, target, met)
    mean = statistics.geometric_mean(ratios.values())
    yield Figure("geometric mean of those", f"{mean:.3f}", "1", "at most 0.92", mean <= 0.92)

    sized, whittle = (_run("n-model", policy) for policy in ("sized", "whittle"))
    costs = f"{sized.cost:.4g}", f"`whittle`: {whittle.cost:.4g}"
    yield Figure("cost on `n-model`", *costs, "stable", sized.stable)
    for sizes in "exponential", "pareto":
        yield from _random_networks(sizes)


def _random_networks(sizes):
    networks = [large_random(seed, HEAVY_LOAD, sizes) for seed in range(RANDOM_NETWORKS)]
    sized, whittle = (
        [_run(network, policy, replications=4) for network in networks]
        for policy in ("sized", "whittle")
    )
    ours, theirs = (sum(run.stable for run in runs) for runs in (sized, whittle))
    yield Figure(
        f"stable on {RANDOM_NETWORKS} random networks at load {HEAVY_LOAD}, {sizes} sizes",
        f"{ours}",
        f"`whittle`: {theirs}",
        "all",
        ours == RANDOM_NETWORKS,
    )
    ratios = [a.cost / b.cost for a, b in zip(sized, whittle, strict=True) if b.stable]
    yield Figure(
        "its cost on those: geometric mean, least and most",
        f"{statistics.geometric_mean(ratios):.2f}, {min(ratios):.2f}, {max(ratios):.2f}",
        "`whittle`: 1",
    )


def _run(scenario, policy, **options):
    return simulate(scenario, policy, order="shortest", **options)
