"""The part of a server that its waiting queues get whatever they bid. No I/O."""

import math
from collections import defaultdict
from dataclasses import dataclass

from whittlecdn.agents.server import ServerAgent
from whittlecdn.delivery.contract.wire import PIECE_S
from whittlecdn.scheduling.order import FLOOR

_ADVANCE_S = 0.2
"""A queue may take this much of its share early, since a refusal keeps it away for half as long."""
_AFTER_ADMISSION_S, _AFTER_REFUSAL_S = 0.05, 0.5
"""For how long a request shows that its queue is waiting."""
_ROUND_S_PER_QUEUE = 2e-4
"""A round visits every waiting queue, so a crowd of them gets longer rounds."""


@dataclass(slots=True)
class _Balance:
    credit: float = 0
    """Negative after an advance, which is owed for as long as it takes to repay."""
    limit: int = 0
    """The largest piece that it has been refused in this wait. It saves up no more than that."""


class Floor:
    """Deficit round robin, in which `FLOOR` of each round's bytes is shared out by cost.

    It counts bytes and not time, since the true rate of an upstream may be unknown. The queue that
    holds the grant has a share too, but needs no credit, and so has whatever the others leave.
    """

    def __init__(self, agent: ServerAgent) -> None:
        self._agent = agent
        self._balances = defaultdict[str, _Balance](_Balance)
        self._costs: dict[str, float] = {}
        """Of the waiting queues."""
        self._total_cost = 0.0
        self._asking_until: dict[str, float] = {}
        """A queue makes no bid for bytes that it has requested, or that are relayed whole."""
        self._round_bytes = 0
        self._round_began_at = -math.inf
        self._recent_bytes = 0.0
        """Those of about the last `_ADVANCE_S`."""

    def claim(self, file: str, size: int, now: float) -> bool:
        """Whether this queue, which has no grant, may have these bytes. If so, it is charged."""
        if file not in self._costs:
            self._costs[file] = self._agent.first_cost(file)
            self._total_cost += self._costs[file]
        balance = self._balances[file]
        if is_due := size <= balance.credit + self._share_of(self._recent_bytes, file):
            balance.credit -= size
        else:
            balance.limit = max(balance.limit, size)
        self._asking_until[file] = now + (_AFTER_ADMISSION_S if is_due else _AFTER_REFUSAL_S)
        return is_due

    def count(self, size: int, now: float) -> None:
        """The server has sent these bytes, to any queue."""
        self._round_bytes += size
        if now >= self._round_began_at + max(PIECE_S, _ROUND_S_PER_QUEUE * len(self._costs)):
            self._end_round(now)

    def _end_round(self, now: float) -> None:
        self._find_waiting(now)
        for file in self._costs.keys() - self._agent.grants.keys():
            balance, earned = self._balances[file], self._share_of(self._round_bytes, file)
            balance.credit = min(balance.credit + earned, balance.limit)
        kept = math.exp((self._round_began_at - now) / _ADVANCE_S)
        self._recent_bytes = self._recent_bytes * kept + self._round_bytes
        self._round_bytes, self._round_began_at = 0, now

    def _find_waiting(self, now: float) -> None:
        agent = self._agent
        self._asking_until = {
            file: until
            for file, until in self._asking_until.items()
            if now < until and file not in agent.grants
        }
        waiting = {*agent.bidders, *self._asking_until, *agent.grants} & agent.live_queues
        for file in self._costs.keys() - waiting:
            self._balances[file] = _Balance(credit=min(self._balances[file].credit, 0))
        self._costs = {file: agent.first_cost(file) for file in waiting}
        self._total_cost = math.fsum(self._costs.values())

    def _share_of(self, size: float, file: str) -> float:
        return FLOOR * size * self._costs[file] / self._total_cost
