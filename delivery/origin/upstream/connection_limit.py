"""How many requests an upstream is sent at once."""

import asyncio
from collections import deque

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.origin.errors import StoreError
from whittlecdn.scheduling.order import FLOOR

_RAISE_AFTER_S = 30.0
_MOST_OVERTAKINGS = round(1 / FLOOR) - 1
"""In a row, by urgent requests. Under overload there may always be one of those waiting."""


class ConnectionLimit:
    """A semaphore with two priorities, whose size comes down if the upstream has a lower limit."""

    def __init__(self, most: int, longest_wait_s: float | None = None) -> None:
        self._longest_wait_s = longest_wait_s
        self._most = self._allowed = most
        self._lowered_at = 0.0
        self._in_use = 0
        self._urgent, self._ordinary = deque[asyncio.Future[None]](), deque[asyncio.Future[None]]()
        self._overtakings = 0

    @property
    def has_backlog(self) -> bool:
        return bool(self._urgent or self._ordinary)

    async def acquire(self, *, urgent: bool) -> None:
        ticket = asyncio.get_running_loop().create_future()
        (self._urgent if urgent else self._ordinary).append(ticket)
        self._hand_out()
        try:
            await (ticket if self._longest_wait_s is None else self._wait_for(ticket))
        except BaseException:
            if not ticket.cancelled():
                self.release()
            raise

    def release(self) -> None:
        self._in_use -= 1
        self._hand_out()

    def lower(self) -> bool:
        """Call before releasing one that the upstream refused. False if it was the only one."""
        if self._in_use == 1:
            # So it was no limit on connections, and any lowering just before was a mistake.
            self._allowed = self._most
            return False
        self._allowed, self._lowered_at = self._in_use - 1, clock()
        return True

    async def _wait_for(self, ticket: asyncio.Future[None]) -> None:
        try:
            async with asyncio.timeout(self._longest_wait_s):
                await ticket
        except TimeoutError:
            raise StoreError("all the connections that it may be sent are in use") from None

    def _hand_out(self) -> None:
        if self._allowed < self._most and clock() > self._lowered_at + _RAISE_AFTER_S:
            self._allowed, self._lowered_at = self._allowed + 1, clock()
        while tickets := self._next_in_line():
            if tickets[0].cancelled():
                tickets.popleft()
            elif self._in_use < self._allowed:
                is_overtaking = tickets is self._urgent and self._ordinary
                self._overtakings = self._overtakings + 1 if is_overtaking else 0
                tickets.popleft().set_result(None)
                self._in_use += 1
            else:
                return

    def _next_in_line(self) -> deque[asyncio.Future[None]]:
        if self._overtakings < _MOST_OVERTAKINGS:
            return self._urgent or self._ordinary
        return self._ordinary or self._urgent
