"""Tuning on the exact chain: policy iteration, held to the policies that tables can express.

A policy's evaluation tells what serving each queue saves in each state, and how often the state
occurs. For one server, tables that rise with the length are just an interleaving of its queues'
lengths from least to most urgent, and an interleaving is a path across the box of those lengths.
So the tables that save most are a longest path, which dynamic programming finds exactly.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from whittlecdn.evaluation.compiled import compiled
from whittlecdn.evaluation.exact.chain import Chain, Evaluation
from whittlecdn.evaluation.exact.plans import evaluate
from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.tuner.budget import Budget
from whittlecdn.evaluation.tuner.tables import tables_of, tail_weights
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.tuned import TunedTables

# A step can overshoot, since it changes how often states occur. It is then tried again with a
# bonus of these fractions for keeping a choice, which leaves only the surer changes.
_INERTIAS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
_NEGLIGIBLE = 1e-4
_MOST_TRIALS = 90
# States that hardly occur count a little, so that the tables make sense under other traffic too.
_RARE_STATES_WEIGHT = 1e-5

_Urgencies = list[Floats]
_Trial = tuple[float, _Urgencies]


def fit_tables(optimum: Evaluation, budget: Budget, progress: Progress) -> TunedTables:
    """Descend from the optimum and from both baselines, and keep the best tables reached."""
    chain = optimum.chain
    most_trials = min(max(int(budget.evaluated_states / optimum.law.size), 1), _MOST_TRIALS)
    lowest, best = math.inf, _best_urgencies(optimum, inertia=0)
    for number, (cost, urgencies) in enumerate(_trials(optimum), start=1):
        if cost < lowest:
            lowest, best = cost, urgencies
        progress(number / most_trials)
        unbeatable = lowest <= _cost(optimum) * (1 + 5 * _NEGLIGIBLE)
        if unbeatable or number == most_trials or not budget.in_time():
            break
    return tables_of(chain.scenario, best, tail_weights(chain.scenario))


def _trials(optimum: Evaluation) -> Iterator[_Trial]:
    for name in ("optimal", "max-weight", "whittle"):
        # The equations of a start that is all but unstable may not converge; the others remain.
        with suppress(RunError):
            policy = POLICIES[name]
            start = optimum if name == "optimal" else evaluate(optimum.chain, policy, optimum)
            yield from _descent(start)


def _descent(start: Evaluation) -> Iterator[_Trial]:
    chain = start.chain
    urgencies = _best_urgencies(start, inertia=0)
    current = chain.evaluate(_plan(chain, urgencies), start)
    yield _cost(current), urgencies
    level = 0
    while level < len(_INERTIAS):
        urgencies = _best_urgencies(current, _INERTIAS[level])
        plan = _plan(chain, urgencies)
        if current.gain_from(plan) < _NEGLIGIBLE * abs(current.cost):
            return
        trial = chain.evaluate(plan, current)
        yield _cost(trial), urgencies
        if _cost(trial) < _cost(current):
            current, level = trial, max(level - 1, 0)
        else:
            level += 1


def _cost(evaluation: Evaluation) -> float:
    return evaluation.cost + float((evaluation.law * evaluation.chain.overflow_penalty).sum())


def _plan(chain: Chain, urgencies: _Urgencies) -> Floats:
    return chain.serve_largest([own[chain.lengths_of(r) - 1] for r, own in enumerate(urgencies)])


def _best_urgencies(current: Evaluation, inertia: float) -> _Urgencies:
    chain, savings = current.chain, current.savings
    weights = current.law + _RARE_STATES_WEIGHT / current.law.size
    urgencies: dict[int, Floats] = {}
    for replicas in chain.stored.values():
        files = chain.network.replica_file[replicas]
        unseen = tuple(set(range(weights.ndim)) - set(files))
        gains = []
        for axis, replica in enumerate(replicas):
            saved = weights * savings[replica] * (1 + inertia * (current.plan[replica] > 0))
            gain = saved.sum(axis=unseen)
            # A length placed above all placed so far wins wherever no other queue is past those.
            for other in set(range(len(files))) - {axis}:
                gain = gain.cumsum(axis=other)
            gains.append(gain.ravel())
        path = _longest_path(np.array(gains), chain.cutoffs[files] + 1)
        for axis, replica in enumerate(replicas):
            urgencies[int(replica)] = (np.flatnonzero(path == axis) - len(path)).astype(np.float64)
    return [urgencies[replica] for replica in sorted(urgencies)]


def _longest_path(gains: Floats, shape: Ints) -> Ints:
    """The axis of each step from corner to corner; `gains[axis]` is for stepping into a point."""
    strides = gains.shape[1] // np.cumprod(shape)
    last_steps = np.zeros(gains.shape[1], np.int64)
    _find_last_steps(last_steps, np.zeros(gains.shape[1]), gains, shape, strides)
    point, path = gains.shape[1] - 1, []
    while point:
        path.append(last_steps[point])
        point -= strides[path[-1]]
    return np.array(path[::-1])


@compiled
def _find_last_steps(
    last_steps: Ints, totals: Floats, gains: Floats, shape: Ints, strides: Ints
) -> None:
    for point in range(1, len(totals)):
        totals[point] = -np.inf
        for axis in range(len(shape)):
            if point // strides[axis] % shape[axis]:
                total = totals[point - strides[axis]] + gains[axis, point]
                if total > totals[point]:
                    totals[point], last_steps[point] = total, axis
