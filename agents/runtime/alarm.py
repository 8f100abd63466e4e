"""A real timer for logic that has no I/O, and only says when it is next due."""

import asyncio
from collections.abc import Callable

from whittlecdn.agents.agent import NEVER


class Alarm:
    """Calls back once, at the earliest of the times that it has been given since it last rang."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._timer: asyncio.TimerHandle | None = None
        self._at = NEVER

    def ring_by(self, at: float) -> None:
        """`at` is on the monotonic clock."""
        if at < self._at:
            if self._timer:
                self._timer.cancel()
            self._at = at
            self._timer = asyncio.get_running_loop().call_at(at, self._ring)

    def _ring(self) -> None:
        self._timer, self._at = None, NEVER
        self._callback()
