"""A server's decisions: whose request it takes, and when bytes may leave. No I/O."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.server import ServerAgent
from whittlecdn.delivery.wire import MAX_SIP_BYTES, PIECE_S
from whittlecdn.scheduling.order import Order

T = TypeVar("T", bound=Hashable)

BURST_S = 3 * PIECE_S
"""What a server may catch up on after a pause, and so its most excess in any second."""
_GUARD = Order.SHORTEST.guard
_UNUSED_AFTER_S = 2 * PIECE_S


class Bucket:
    """A token bucket, kept as the time at which it was empty, so that its rate may change."""

    def __init__(self, burst_s: float = BURST_S) -> None:
        self._burst_s = burst_s
        self._empty_at = -math.inf

    def holds_at(self, seconds: float) -> float:
        """When it has that many seconds' worth."""
        return self._empty_at + seconds

    def take(self, seconds: float, now: float) -> None:
        self._empty_at = max(self._empty_at, now - max(self._burst_s, seconds)) + seconds


class _Place(NamedTuple):
    number: int
    size: int


class Gate(Generic[T]):
    """Carries out a server agent's grants. A piece is admitted, joins the line, and is released.

    A request is refused rather than kept waiting for a grant, since its download would wait with
    it while other servers were free. What is taken is sent in the order of asking.
    """

    def __init__(self, agent: ServerAgent, *, lends: bool) -> None:
        """`lends`: whether the policy lets others have rate that its holder leaves unused."""
        self.due_at = NEVER
        """When to call `release` again, if nothing joins before."""
        self._agent = agent
        self._lends = lends
        self._bucket = Bucket()
        self._guard = Bucket(2 * PIECE_S / _GUARD)
        self._shares = defaultdict[str, Bucket](Bucket)
        self._lines: dict[str, dict[T, _Place]] = {}
        self._numbers = itertools.count()
        self._used_at: dict[str, float] = {}

    def admits(self, file: str, size: int, now: float, *, sip: bool = False) -> bool:
        agent = self._agent
        # A queue that we cannot hear, as when the broker is down, has no way to win a grant.
        if file in agent.grants or file not in agent.live_queues:
            return True
        if sip and size <= MAX_SIP_BYTES:
            return True
        if not self._lends:
            return False
        if not any(self._is_using(holder, now) for holder in agent.grants):
            return True
        seconds = size / (_GUARD * agent.rate)
        if is_due := self._guard.holds_at(seconds) <= now:
            self._guard.take(seconds, now)
        return is_due

    def join(self, file: str, piece: T, size: int) -> None:
        self._lines.setdefault(file, {})[piece] = _Place(next(self._numbers), size)

    def leave(self, file: str, piece: T) -> None:
        line = self._lines.get(file, {})
        if line.pop(piece, None) and not line:
            del self._lines[file]

    def release(self, now: float) -> Iterator[T]:
        """The pieces that may be sent now."""
        rate = self._agent.rate
        while self._lines:
            file = min(self._lines, key=lambda file: self._precedence(file, now))
            piece, (_, size) = self._first(file)
            self.due_at = max(self._share_at(file), self._bucket.holds_at(size / rate))
            if self.due_at > now:
                return
            self._bucket.take(size / rate, now)
            if (share := self._share(file)) < rate:
                self._shares[file].take(size / share, now)
            self._used_at[file] = now
            self.leave(file, piece)
            # Without grants, queues take turns, however far ahead each of them asks.
            if file in self._lines and file not in self._agent.live_queues:
                following, place = self._first(file)
                self._lines[file][following] = place._replace(number=next(self._numbers))
            yield piece
        self.due_at = NEVER

    def _first(self, file: str) -> tuple[T, _Place]:
        return next(iter(self._lines[file].items()))

    def _precedence(self, file: str, now: float) -> tuple[float, int]:
        return max(self._share_at(file), now), self._first(file)[1].number

    def _share(self, file: str) -> float:
        """The most that this queue may be sent per second."""
        agent = self._agent
        return agent.grants.get(file, agent.rate) if file in agent.live_queues else agent.rate

    def _share_at(self, file: str) -> float:
        """When the queue's share of a split rate covers its next piece."""
        if (share := self._share(file)) >= self._agent.rate:
            return -math.inf
        return self._shares[file].holds_at(self._first(file)[1].size / share)

    def _is_using(self, file: str, now: float) -> bool:
        return file in self._lines or now <= self._used_at.get(file, -math.inf) + _UNUSED_AFTER_S
