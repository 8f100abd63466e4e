"""Works out one queue's bids, from a policy's tables or from a user's own index. No I/O."""

import math
from collections.abc import Callable

from whittlecdn.agents.agent import Log
from whittlecdn.agents.queue.transfer import Transfer
from whittlecdn.scheduling.bids import FAILED_TIER, LEAST_WORK, Bid, BidTable, Replica
from whittlecdn.scheduling.idle import fill_in_unknown, weigh_shares
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.user_index import DECLINED, PolicyError, QueueState, UserIndex

_ERROR_INTERVAL_S = 5


class Bidder:
    """Keeps what changes seldom: the live replicas, their tables, and how idle each server is."""

    def __init__(self, transfer: Transfer, replicas: Callable[[], list[Replica]], log: Log) -> None:
        self._transfer, self._live_replicas, self._log = transfer, replicas, log
        self._replicas: list[Replica] = []
        self._tables: list[BidTable] = []
        self._heard_idle: dict[str, float | None] = {}
        self._idle: dict[str, float] = {}
        self._factors: list[float] = []
        """By replica, what idleness multiplies its index by. Empty when it is out of date."""
        self._declined: list[str] = []
        self._declined_until: dict[str, float] = {}
        self._failures, self._report_at = 0, -math.inf

    def forget_replicas(self) -> None:
        """Call when the policy, the file type or its live servers change."""
        self._replicas, self._tables, self._factors = [], [], []

    def hear_idle(self, server: str, share: float | None) -> None:
        if share != self._heard_idle.get(server):
            self._heard_idle[server], self._factors = share, []

    def declined_until(self, server: str) -> float:
        """A server that stood idle at the queue's own wish has no unused time to lend it."""
        return self._declined_until.get(server, -math.inf)

    def bids(
        self, policy: Policy, length: int, left: float, time: float, now: float
    ) -> dict[str, Bid]:
        """By server. `time` is the cluster's, in scenario seconds."""
        while self._declined:
            self._declined_until[self._declined.pop()] = now
        self._replicas = self._replicas or (self._live_replicas() if length else [])
        if not (length and self._replicas):
            return {}
        if not self._factors:
            self._weigh(policy)
        if policy.index:
            oldest, rates = time - self._transfer.ledger.age(now), self._replicas[0].rates
            left, total = max(left, LEAST_WORK), max(self._transfer.total_left, LEAST_WORK)
            queue = QueueState(length, left, total, oldest, time, rates, self._idle)
            return self._ask(policy.index, queue, now)
        self._tables = self._tables or list(map(policy.bids, self._replicas))
        return {
            replica.server: policy.bid(table, length, left).per(1 / factor)
            for replica, table, factor in zip(
                self._replicas, self._tables, self._factors, strict=True
            )
        }

    def inputs(self, policy: Policy, left: float) -> dict[str, object]:
        """For the log: what the latest bids went by, besides the length."""
        inputs: dict[str, object] = {"left": left} if policy.knows_sizes or policy.index else {}
        heard = {server: share for server, share in self._heard_idle.items() if share is not None}
        if heard and (policy.index or any(map(policy.weighs, self._replicas))):
            inputs["idle"] = heard
        return inputs

    def _weigh(self, policy: Policy) -> None:
        rates = self._replicas[0].rates
        heard = [math.nan if (s := self._heard_idle.get(name)) is None else s for name in rates]
        idle, factors = heard.copy(), heard.copy()
        fill_in_unknown(heard, idle)
        weigh_shares(list(rates.values()), idle, factors)
        self._idle = dict(zip(rates, idle, strict=True))
        self._factors = [
            factor**2 if policy.weighs(replica) else 1.0
            for replica, factor in zip(self._replicas, factors, strict=True)
        ]

    def _ask(self, index: UserIndex, queue: QueueState, now: float) -> dict[str, Bid]:
        bids = {}
        for replica in self._replicas:
            try:
                if (value := index(replica, queue)) == DECLINED:
                    self._declined.append(replica.server)
                else:
                    bids[replica.server] = Bid.plain(value)
            except PolicyError as error:
                self._report(error, now)
                bids[replica.server] = Bid(FAILED_TIER, -queue.length)
        return bids

    def _report(self, error: PolicyError, now: float) -> None:
        self._failures += 1
        if now >= self._report_at:
            self._report_at = now + _ERROR_INTERVAL_S
            self._log.error(f"{error}; the queue bids last meanwhile", so_far=self._failures)
