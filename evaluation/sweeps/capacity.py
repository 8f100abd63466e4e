"""A target for a cost or a time, and the search for the least capacity that meets it."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable

from whittlecdn.evaluation.sweeps.grid import MOST_FACTOR
from whittlecdn.evaluation.sweeps.series import METRICS, Goal, SweepRow
from whittlecdn.scheduling.errors import InputError, quoted
from whittlecdn.scheduling.fields import Duration, Positive, read_as

USUAL_STEPS = 9
_PRECISION = 1.01
_STRIDE = 3
_TARGET = re.compile(r"\s*(\w+?)(?:[-_ ]time)?\s*(?:<=|[=<:≤])(.*)", re.IGNORECASE)


def read_target(text: str) -> Goal:
    match = _TARGET.fullmatch(str(text))
    if not match or (metric := match[1].lower()) not in METRICS:
        raise InputError(f"the target {quoted(text)} is not like p99=2s, mean=500ms or cost=10")
    kind = Duration if METRICS[metric].unit else Positive
    return Goal(metric=metric, limit=read_as(kind, match[2].strip(), "the target"))


def search(meets: Callable[[float], bool], overloaded: float) -> None:
    """Ask about capacities until the least that `meets` is known to 1%, or is out of range.

    None up to `overloaded` can. Runs are longest just above it, so it is approached in steps.
    """
    low, high = overloaded, math.inf
    capacity = _rounded(max(1, 1.5 * overloaded))
    while low < capacity < high and high > low * _PRECISION:
        low, high = (low, capacity) if meets(capacity) else (capacity, high)
        if high == math.inf:
            capacity = _rounded(low * _STRIDE)
        elif low == overloaded:
            capacity = _rounded(low + (high - low) / _STRIDE)
        else:
            capacity = _rounded(math.sqrt(low * high))


def least_capacity(rows: Iterable[SweepRow]) -> list[SweepRow]:
    """See `Series.least_capacity`. The rows are in rising order of capacity."""
    alike = defaultdict(list)
    for row in rows:
        alike[row.load, row.delay, row.client_rate, row.policy].append(row)
    return [next((row for row in own if row.meets_target), own[-1]) for own in alike.values()]


def _rounded(capacity: float) -> float:
    """So that the capacity that is shown is the one that was run."""
    return float(f"{min(max(capacity, 1 / MOST_FACTOR), MOST_FACTOR):.3g}")
