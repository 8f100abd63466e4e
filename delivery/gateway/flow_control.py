"""One server as a queue sees it: how much may be asked of it now. No I/O."""

import math

from whittlecdn.delivery.wire import LONGEST_PIECE_S, MAX_PIECE_BYTES, PIECE_S, piece_bytes

MAX_PIECES_OUT = 32
_MAX_BYTES_OUT = 4 * MAX_PIECE_BYTES
_PIECES_PER_ROUND_TRIP = 2
_LONGEST_ROUND_TRIP_S = 0.3
_ROUND_TRIP_FADES_S = 1.0
_RETRY_S, _RETRY_WHEN_GRANTED_S = 0.1, 0.005


class Link:
    """A server is asked until it refuses, grant or no grant.

    So an idle cluster answers without waiting for the broker, and a cluster without one goes on.
    """

    def __init__(self, server: str, rate: float) -> None:
        self.server = server
        self.pace = self._rate = rate
        self.refused = False
        """Whether its last word was no. If so it is asked for one piece at a time."""
        self.retry_at = -math.inf
        self.pieces_out = 0
        self._granted = 0.0
        self._bytes_out = 0
        self._busy_until = -math.inf
        self._round_trip_s = self._timed_at = 0.0
        """The longest of late: on a busy host it is the worst delays that leave a server idle."""

    @property
    def piece_bytes(self) -> int:
        return piece_bytes(self.pace, self._piece_s)

    @property
    def _piece_s(self) -> float:
        """Longer round trips get larger pieces, so a host that is short of CPU has less to do."""
        return min(max(self._round_trip_s / _PIECES_PER_ROUND_TRIP, PIECE_S), LONGEST_PIECE_S)

    @property
    def _ahead_s(self) -> float:
        """Enough that a server never waits for a request; little enough that it switches soon."""
        return self._round_trip_s + self._piece_s + PIECE_S

    def grant(self, rate: float) -> None:
        if rate and rate != self._granted:
            self.refused, self.retry_at = False, -math.inf
        self._granted = rate
        self.pace = rate or self._rate

    def has_room(self, now: float) -> bool:
        if self.refused:
            return now >= self.retry_at and not self.pieces_out
        window = min(self.pace * self._ahead_s, _MAX_BYTES_OUT)
        return self._bytes_out < window and self.pieces_out < MAX_PIECES_OUT

    def promise(self, wanted: int, now: float) -> tuple[bool, float, float]:
        """Sorts first for the server that would deliver soonest."""
        free_at = max(self._busy_until, now + self._bytes_out / self.pace)
        return self.refused, free_at + min(wanted, self.piece_bytes) / self.pace, -self.pace

    def ask(self, size: int, now: float) -> None:
        self.pieces_out += 1
        self._bytes_out += size
        self._busy_until = min(max(self._busy_until, now), now + self._ahead_s) + size / self.pace

    def settle(self, size: int) -> None:
        self.pieces_out -= 1
        self._bytes_out -= size

    def served(self, round_trip_s: float, now: float) -> None:
        self.refused = False
        faded_s = self._round_trip_s * math.exp((self._timed_at - now) / _ROUND_TRIP_FADES_S)
        self._round_trip_s = min(max(round_trip_s, faded_s), _LONGEST_ROUND_TRIP_S)
        self._timed_at = now

    def refuse(self, now: float) -> None:
        self.refused = True
        # A refusal and a grant travel by different roads, and either may be the older.
        self.retry_at = now + (_RETRY_WHEN_GRANTED_S if self._granted else _RETRY_S)
