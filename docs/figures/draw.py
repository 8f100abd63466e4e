"""Redraw the paper's result figures, and those of where its policy loses: `make paper`.

It writes them to the folder given, and prints the costs that docs/benchmarks.md quotes.
"""

import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from whittlecdn.evaluation import InputError, load_scenario, simulate, solve
from whittlecdn.evaluation.exact.cutoffs import settle
from whittlecdn.evaluation.report import plots
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.storage import write_atomically

INDEX_LENGTHS = 20
MAPPED_LENGTHS = 15

PAPER_BASELINES = ["max-weight", "balanced-fair", "weighted", "uniform", "random"]
FAIR_BASELINES = ["weighted-busy", "uniform-busy", "random-busy"]
TABLE_POLICIES = ["optimal", "whittle", *PAPER_BASELINES, *FAIR_BASELINES]
TABLE_SCENARIOS = ["pair", "trio", "ring", "lopsided", "w", "mixed"]

simulated, solved = cache(simulate), cache(solve)


def indices(replicas, axes):
    plots.indices(axes, load_scenario("trio"), replicas, INDEX_LENGTHS)


def running_costs(name, policies, axes):
    plots.running_costs(axes, {policy: simulated(name, policy) for policy in policies})


def costs_by_file(name, policies, axes):
    costs = {policy: list(solved(name, policy).file_costs.values()) for policy in policies}
    plots.grouped_bars(axes, list(load_scenario(name).files), costs)
    axes.set(xlabel="file type", ylabel="average cost")


def disagreements(name, server, axes):
    """Whom `server` serves under `whittle` and `optimal`, on a network of two file types."""
    scenario = load_scenario(name)
    first, second = scenario.files
    replica, shown = scenario.files[first].servers.index(server), slice(1, MAPPED_LENGTHS + 1)
    whittle, optimal = (
        settle(scenario, POLICIES[policy]).plan[replica, shown, shown] > 0
        for policy in ("whittle", "optimal")
    )
    regions = {
        f"both serve {second}": "#fbe3b4",
        f"only optimal serves {first}": "#222222",
        f"only whittle serves {first}": "#0072b2",
        f"both serve {first}": "#cfe6f5",
    }
    region = 2 * whittle + optimal
    lengths, colours = np.arange(1, MAPPED_LENGTHS + 1), ListedColormap(list(regions.values()))
    axes.pcolormesh(lengths, lengths, region.T, cmap=colours, vmin=0, vmax=3, edgecolors="white")
    axes.set(xlabel=f"length of {first}", ylabel=f"length of {second}")
    axes.set(xticks=lengths[::2], yticks=lengths[::2])
    keys = [Patch(color=colour, label=label) for label, colour in regions.items()]
    seen = [keys[number] for number in np.unique(region)]
    axes.legend(handles=seen, title=f"on {server}", loc="upper left", bbox_to_anchor=(1, 1))


FIGURES = {
    "index-by-file": partial(indices, [("f1", "s1"), ("f2", "s1")]),
    "index-by-server": partial(indices, [("f1", "s1"), ("f1", "s2")]),
    "pair": partial(running_costs, "pair", ["balanced-fair", "whittle", "optimal"]),
    "trio-uniform-random": partial(running_costs, "trio", ["uniform", "random", "whittle"]),
    "trio": partial(running_costs, "trio", ["weighted", "max-weight", "whittle"]),
    "ring": partial(running_costs, "ring", ["weighted", "max-weight", "whittle"]),
    "w": partial(costs_by_file, "w", ["whittle", "max-weight", "optimal"]),
    "mixed": partial(disagreements, "mixed", "s2"),
}


def cell(name, policy):
    """The exact cost if there is one, and otherwise the simulated one with its interval."""
    try:
        solution = solved(name, policy)
        return f"{solution.cost:,.2f}" if solution.stable else "unstable"
    except InputError:
        if policy == "optimal":
            return "too large"
    run = simulated(name, policy)
    return f"{run.cost:,.1f} ± {run.ci95:.1f}" if run.stable else "unstable"


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        write_atomically(folder / f"{name}.svg", plots.svg(draw))
        print(f"wrote {folder / name}.svg", file=sys.stderr)
    print("| policy |", " | ".join(f"`{name}`" for name in TABLE_SCENARIOS), "|")
    print("|---" * (1 + len(TABLE_SCENARIOS)) + "|")
    for policy in TABLE_POLICIES:
        cells = (cell(name, policy) for name in TABLE_SCENARIOS)
        print(f"| `{policy}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python -m docs.figures.draw FOLDER")
    main(Path(sys.argv[1]))
