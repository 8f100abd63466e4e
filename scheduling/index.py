"""The paper's Whittle-like index, in closed form.

With a = Λ/others, r = Λ/(others + own) and G geometric with P(G = n) = (1 − r)·rⁿ,

    λ(x) = −(own/others) · Σ_{y<x} aʸ · (E f(x+G) − f(y)).

Taking differences in x turns that into a running sum of positive terms, which is what we compute:

    λ(x) = −(own/others) · Σ_{y<x} D(y) · (1 + a + … + aʸ⁻¹ + aʸ/(1 − r)),   D(y) = E Δf(y+G).

Nothing cancels, a whole table costs one pass, and the sum can be kept in logarithms.
`paper_iteration` computes the same number the paper's way.
"""

import math
import sys

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import FINITE_TIER, UNBOUNDED_TIER, BidTable, Replica, finite_log
from whittlecdn.scheduling.costs import Cost
from whittlecdn.scheduling.stability import BOUNDARY

_MOST_TAIL_TERMS = 2**17


def whittle_bids(replica: Replica) -> BidTable:
    if is_finite(replica):
        return BidTable(FINITE_TIER, lambda upto: -log_urgency(replica, upto))
    return BidTable(UNBOUNDED_TIER, lambda upto: -_log_marginal_cost(replica, upto))


def whittle_index(replica: Replica, upto: int) -> Floats:
    """λ(1) to λ(upto); −inf where it is not finite or does not fit a float."""
    if not is_finite(replica):
        return np.full(upto, -np.inf)
    with np.errstate(over="ignore"):
        return -np.exp(log_urgency(replica, upto))


def is_finite(replica: Replica) -> bool:
    """False for a sole replica, for more traffic than all can carry, and where E f(G) diverges."""
    r = _pooled_load(replica)
    if replica.others_rate == 0 or r >= BOUNDARY:
        return False
    return math.isfinite(_expected_increment(replica.file_type.cost, r, 0))


def log_urgency(replica: Replica, upto: int) -> Floats:
    """ln(−λ(x)) for x = 1 to `upto`, for a replica whose index is finite."""
    a = replica.file_type.work_rate / replica.others_rate
    r = _pooled_load(replica)
    log_powers = np.arange(upto) * math.log(max(a, sys.float_info.min))
    log_power_sums = np.concatenate([[-np.inf], np.logaddexp.accumulate(log_powers[:-1])])
    log_weights = np.logaddexp(log_power_sums, log_powers - math.log1p(-r))
    log_terms = finite_log(_expected_increments(replica.file_type.cost, r, upto)) + log_weights
    return math.log(replica.own_rate / replica.others_rate) + np.logaddexp.accumulate(log_terms)


def _pooled_load(replica: Replica) -> float:
    return replica.file_type.work_rate / (replica.own_rate + replica.others_rate)


def _log_marginal_cost(replica: Replica, upto: int) -> Floats:
    """ln((f(x) − f(x−1)) / mean size): the cμ rule, for queues that have no index."""
    file_type = replica.file_type
    return finite_log(file_type.cost.increments(np.arange(upto))) - math.log(file_type.mean_size)


def _expected_increments(cost: Cost, r: float, upto: int) -> Floats:
    """D(0) to D(upto − 1), from D(y) = (1 − r)·Δf(y) + r·D(y+1)."""
    if cost.slope is not None:
        return np.full(upto, cost.slope)
    sums = np.append((1 - r) * cost.increments(np.arange(upto)), _expected_increment(cost, r, upto))
    # The recursion as a scan: each pass doubles the number of terms that every entry holds.
    stride = 1
    while stride <= upto and (discount := r**stride) > 0:
        sums[:-stride] += discount * sums[stride:]
        stride *= 2
    return sums[:-1]


def _expected_increment(cost: Cost, r: float, length: int) -> float:
    """D(length), summed until the terms no longer count; infinite if they never shrink."""
    if cost.slope is not None:
        return cost.slope
    total, summed = 0.0, 0
    while summed < _MOST_TAIL_TERMS:
        steps = np.arange(summed, 2 * summed + 64)
        with np.errstate(invalid="ignore"):
            terms = (1 - r) * r**steps * cost.increments(length + steps)
        total += float(terms.sum())
        summed += len(steps)
        if not math.isfinite(total):
            return math.inf
        if terms[-1] <= 1e-17 * (1 - r) * total:
            return total
    # r is so near 1 that what is left of G is as good as exponential: integrate it.
    nodes, weights = np.polynomial.laguerre.laggauss(48)
    rest = length + summed + (nodes / -math.log(r)).astype(np.int64)
    return total + r**summed * float(weights @ cost.increments(rest))
