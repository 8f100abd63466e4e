"""How much work a solution is likely to take, and how much of that is done.

The unit is one pass over one state. The work cannot be known beforehand, since only solving a chain
shows whether it must grow, so the constants are rough fits to the shipped networks.
"""

import math

import numpy as np

from whittlecdn.evaluation.exact.linear import passes_to_solve
from whittlecdn.evaluation.inputs import Progress
from whittlecdn.scheduling.arrays import Ints
from whittlecdn.scheduling.policies import Policy, Rule

SLOW = 1e9
"""About half a minute."""

_GROWTH = 6
"""Of the states, from the first chain to the last."""
_PLANS, _PLANS_FOR_OPTIMUM = 2, 10
_EXPECTED_SHARE = 0.8


def expected_work(first_cutoffs: Ints, policy: Policy, most_states: int) -> float:
    shape = first_cutoffs + 1
    growth = min(_GROWTH, most_states / math.prod(shape.tolist()))
    last = (shape * growth ** (1 / len(shape))).astype(np.int64) - 1
    return work_to_evaluate(last, policy)


def work_to_evaluate(cutoffs: Ints, policy: Policy) -> float:
    shape: tuple[int, ...] = tuple((cutoffs + 1).tolist())
    plans = _PLANS_FOR_OPTIMUM if policy.rule is Rule.OPTIMAL else _PLANS
    return plans * math.prod(shape) * passes_to_solve(shape)


class Effort:
    """Turns work done into a fraction that rises evenly at first, and never reaches 1."""

    def __init__(self, expected: float, progress: Progress) -> None:
        self._expected, self._progress = expected, progress
        self._done = 0.0

    def add(self, work: float) -> None:
        self._done += work
        ratio = self._done / self._expected
        self._progress(_EXPECTED_SHARE * ratio if ratio < 1 else 1 - (1 - _EXPECTED_SHARE) / ratio)
