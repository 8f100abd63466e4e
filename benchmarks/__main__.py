"""Run every `bench_NAME.py`, or those named, and print their figures as Markdown tables."""

import importlib
import sys
from pathlib import Path

from benchmarks.figures import UnavailableError

NAMES = sorted(
    path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
)


def run(name: str) -> bool:
    """Print one benchmark's table; true if it ran and met every target."""
    print(
        f"\n## {name}\n\n| figure | measured | baseline | target |\n|---|---|---|---|", flush=True
    )
    all_met = True
    try:
        for figure in importlib.import_module(f"benchmarks.bench_{name}").measure():
            verdict = "" if figure.met is None else ": met" if figure.met else ": **missed**"
            cells = figure.what, figure.measured, figure.baseline, figure.target + verdict
            print(f"| {' | '.join(cells)} |", flush=True)
            all_met &= not verdict.endswith("**")
    except UnavailableError as reason:
        print(f"\nNot run: {reason}")
        return False
    return all_met


if __name__ == "__main__":
    if strangers := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark {', '.join(strangers)}; there are {', '.join(NAMES)}")
    outcomes = [run(name) for name in sys.argv[1:] or NAMES]
    sys.exit(0 if all(outcomes) else 1)
