"""The policy `sized`: serve whatever saves the most cost for each second of service.

    index = −(marginal cost × length × share²) ÷ (the leader's work left ÷ the server's rate)

Marginal cost over time to finish is Smith's rule, which is optimal for the jobs at one server. The
other two factors steer each server to the queues that most depend on it. The *share* is its part
of the file type's pooled rate, weighed by how idle each server has been, since a busy one is little
to fall back on. Squaring it lowers the cost on random networks. The *length* keeps a cheap queue
from growing without end while a dear one, which has other servers, holds this one.

But the length also lets a flood of cheap requests outbid a dear one. So both factors are left out
where all of a server's file types have the same servers, and there is nothing to steer. Elsewhere,
a file type that is far dearer than the cheapest gets a head start on that queue's length.
"""

import math

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import FINITE_TIER, BidTable, Replica, finite_log

# A cost over a hundred times the cheapest is meant as a priority, not as a price. Closer costs get
# no head start, since a cheap queue would have to grow that much longer to win the rate it needs.
_PRIORITY_RATIO, _MOST_HEAD_START = 100, 100


def sized_bids(replica: Replica) -> BidTable:
    """The bids for a leader with one unit of work left, and servers that are equally idle."""

    def compute(upto: int) -> Floats:
        marginal_costs = replica.file_type.cost.increments(np.arange(upto))
        log_urgency = finite_log(marginal_costs) + math.log(replica.own_rate)
        return -(log_urgency + np.log(_steering(replica, upto)))

    return BidTable(FINITE_TIER, compute)


def weighs_idle(replica: Replica) -> bool:
    """A file type with a head start is meant to have all its servers, however busy they are."""
    return _head_start(replica) == 1


def _steering(replica: Replica, upto: int) -> Floats:
    """The factor of length, share and head start, at lengths 1 to `upto`."""
    if (head_start := _head_start(replica)) is None:
        return np.ones(upto)
    share = replica.own_rate / (replica.own_rate + replica.others_rate)
    return np.arange(1.0, upto + 1) * share**2 * head_start


def _head_start(replica: Replica) -> float | None:
    """None where there is nothing to steer."""
    competition = replica.competition
    if competition is None or competition.same_servers:
        return None
    ratio = replica.file_type.first_cost / competition.least_cost
    return min(max(ratio / _PRIORITY_RATIO, 1) ** 2, _MOST_HEAD_START)
