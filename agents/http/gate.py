"""A server's decisions: whose request it takes, and when bytes may leave. No I/O."""

import math

from whittlecdn.agents.http.wire import MAX_SIP_BYTES, PIECE_S, piece_bytes
from whittlecdn.agents.server import ServerAgent
from whittlecdn.scheduling.order import Order

BURST_S = 3 * PIECE_S
"""What a server may catch up on after a pause, and so its most excess in any second."""
_GUARD = Order.SHORTEST.guard
_UNUSED_AFTER_S = 2 * PIECE_S


class Bucket:
    """A token bucket, kept as the time at which it was empty, so that its rate may change."""

    def __init__(self, burst_s: float = BURST_S) -> None:
        self._burst_s = burst_s
        self._empty_at = -math.inf

    def take(self, seconds: float, now: float) -> float:
        """Take that many seconds' worth and return 0, or else return how long to wait."""
        paid_at = max(self._empty_at, now - max(self._burst_s, seconds)) + seconds
        if paid_at > now + 1e-9:
            return paid_at - now
        self._empty_at = paid_at
        return 0


class Gate:
    """Carries out a server agent's grants.

    A request is refused rather than kept waiting for a grant, since its download would wait with
    it while other servers were free. What is taken is sent in the order of asking.
    """

    def __init__(self, agent: ServerAgent, *, lends: bool) -> None:
        """`lends`: whether the policy lets others have rate that its holder leaves unused."""
        self.rate = agent.rate
        self._agent = agent
        self._lends = lends
        self._guard = Bucket(2 * PIECE_S / _GUARD)
        self._used_at: dict[str, float] = {}

    def admits(self, file: str, size: int, now: float, *, sip: bool = False) -> bool:
        agent = self._agent
        # A queue that we cannot hear, as when the broker is down, has no way to win a grant.
        if file in agent.grants or file not in agent.live_queues:
            self.note_use(file, now)
            return True
        if sip and size <= MAX_SIP_BYTES:
            return True
        if not self._lends:
            return False
        used_at = max((self._used_at.get(holder, -math.inf) for holder in agent.grants), default=0)
        if not agent.grants or now > used_at + _UNUSED_AFTER_S:
            return True
        return not self._guard.take(size / (_GUARD * self.rate), now)

    def note_use(self, file: str, now: float) -> None:
        self._used_at[file] = now

    def share(self, file: str) -> float:
        """The most that this queue may be sent per second."""
        if file not in self._agent.live_queues:
            return self.rate
        return self._agent.grants.get(file, self.rate)

    def piece_bytes(self, file: str) -> int:
        return piece_bytes(self.share(file))
