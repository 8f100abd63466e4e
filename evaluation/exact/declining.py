"""What follows when queues decline to bid, which they do by a value of +∞ in their tables.

A chain cannot tell a queue that waits for a length past its cut-off from one that never bids, so
these look further along the tables. They look no further than they must, since a user's index may
overflow at lengths that no queue reaches.
"""

from contextlib import suppress

import numpy as np

from whittlecdn.evaluation.exact.chain import Chain
from whittlecdn.scheduling.arrays import Ints
from whittlecdn.scheduling.bids import BidTable
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.user_index import PolicyError

LONGEST_THRESHOLD = 5000


def never_draining(scenario: Scenario, policy: Policy, cutoffs: Ints) -> list[int]:
    """A queue never gets back below a length at which it declines on all its servers."""
    if policy.rule is not Rule.SMALLEST_BID:
        return []
    network, tables = Network.of(scenario), policy.bid_tables(scenario)

    def stalls(file: int, shortest: int, longest: int) -> bool:
        own = [tables[replica] for replica in np.flatnonzero(network.replica_file == file)]
        with suppress(PolicyError):
            declining = [table.values(longest)[shortest:] == np.inf for table in own]
            return bool(np.all(declining, axis=0).any())
        return False

    return [
        file
        for file in np.flatnonzero(network.arrival_rates).tolist()
        if stalls(file, 1, int(cutoffs[file]))
        and stalls(file, LONGEST_THRESHOLD, 2 * LONGEST_THRESHOLD)
    ]


def thresholds_beyond(chain: Chain, policy: Policy) -> Ints:
    """By file type, the next length past the cut-off at which a replica first bids, or 0."""
    thresholds = np.zeros_like(chain.cutoffs)
    if policy.rule is Rule.SMALLEST_BID:
        tables = policy.bid_tables(chain.scenario)
        for table, file in zip(tables, chain.network.replica_file, strict=True):
            cutoff = int(chain.cutoffs[file])
            if (first := _first_bid(table, cutoff)) > cutoff:
                thresholds[file] = min(thresholds[file] or first, first)
    return thresholds


def _first_bid(table: BidTable, upto: int) -> int:
    """The length at which it comes, or 0 if there is none. The search starts with `upto`."""
    while not (bids := table.values(upto) < np.inf).any() and upto < LONGEST_THRESHOLD:
        upto = min(2 * upto, LONGEST_THRESHOLD)
    return int(bids.argmax())
