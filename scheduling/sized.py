"""The policy `sized`: serve whatever saves the most cost for each second of service.

    index = −(marginal cost × length × share²) ÷ (the leader's work left ÷ the server's rate)

Marginal cost over time to finish is Smith's rule, which is optimal for the jobs at one server. The
other two factors steer each server to the queues that most depend on it: the *share* is its part
of the file type's pooled rate, and the *length* keeps a cheap queue from growing without end while
a dear one, which has other servers, holds this one. Squaring the share lowers the cost on random
networks. A higher power of the length does too, but then a small flood outbids a far dearer queue.

Where all of a server's file types have the same servers, there is nothing to steer, and both
factors are left out. Then no flood of cheap requests, however long its queue, outbids a dear one.
"""

import math

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import FINITE_TIER, BidTable, Replica, finite_log


def sized_bids(replica: Replica) -> BidTable:
    """The bids for a leader with one unit of work left. `Bid.per` divides by the true amount."""
    share = replica.own_rate / (replica.own_rate + replica.others_rate)

    def compute(upto: int) -> Floats:
        lengths = np.arange(1, upto + 1)
        marginal_costs = replica.file_type.cost.increments(lengths - 1)
        log_urgency = finite_log(marginal_costs) + math.log(replica.own_rate)
        if not replica.evenly_shared:
            log_urgency += np.log(lengths * share**2)
        return -log_urgency

    return BidTable(FINITE_TIER, compute)
