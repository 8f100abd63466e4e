"""How fast a policy from a file is simulated, and whether it costs the same live.

Each time includes loading the file, and tabulating or tracing it. It is the best of three.
"""

import tempfile
import time
import warnings
from pathlib import Path

from benchmarks.figures import Figure, live_beside_simulated
from whittlecdn.evaluation import simulate

EXAMPLES = Path(__file__).parents[1] / "examples" / "policies"
LIVE_S = 5000


def measure():
    options = {"order": "shortest", "duration": 200_000}
    built_in = max(_speed(name, **options) for name in ("whittle", "max-weight", "sized"))
    baseline = f"the fastest built-in policy: {built_in / 1e6:.1f} million"
    for file in sorted(EXAMPLES.glob("*.py")):
        speed = _speed(file, **options)
        measured = f"{speed / 1e6:.1f} million ({speed / built_in:.2f})"
        what = f"events a second on `ring` under `{file.name}`"
        yield Figure(what, measured, baseline, "at least a third", 3 * speed >= built_in)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        (file := Path(scratch, "any.py")).write_text("index = lambda r, q: round(q.left, 2)")
        speed = _speed(file, order="shortest", duration=2000)
    yield Figure("one that runs in Python", f"{speed:,.0f} ({speed / built_in:.3f})", baseline)

    options = ["trio", f"--policy={EXAMPLES / 'c_mu.py'}", f"--duration={LIVE_S}"]
    yield live_beside_simulated("cost of `c_mu.py` on `trio`, live", 0.05, *options)


def _speed(policy, **options):
    def once():
        started = time.perf_counter()
        return simulate("ring", policy, **options).events / (time.perf_counter() - started)

    return max(once() for _ in range(3))
