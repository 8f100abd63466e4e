"""How many bytes a queue may have in flight from one server, and when to ask again. No I/O."""

import math

from whittlecdn.delivery.wire import LONGEST_PIECE_S, MAX_PIECE_BYTES, PIECE_S, piece_bytes

MAX_PIECES_IN_FLIGHT = 32
_MAX_BYTES_IN_FLIGHT = 4 * MAX_PIECE_BYTES
_PIECES_PER_ROUND_TRIP = 2
_LONGEST_ROUND_TRIP_S = 0.3
_ROUND_TRIP_DECAY_S = 1.0
_RETRY_S, _RETRY_WHEN_GRANTED_S = 0.1, 0.005


class FlowControl:
    """A window sized to the server's rate and round trip, with a back-off after a refusal.

    A server is asked until it refuses, whether or not it has sent a grant. So an idle cluster
    answers without waiting for the broker, and a cluster that has lost its broker keeps serving.
    """

    def __init__(self, server: str, rate: float) -> None:
        self.server = server
        self.expected_rate = self._rate = rate
        self.refused = False
        """Whether it refused the latest piece. If so, it is asked for one piece at a time."""
        self.retry_at = -math.inf
        self.pieces_in_flight = 0
        self._granted = 0.0
        self._bytes_in_flight = 0
        self._busy_until = -math.inf
        self._round_trip_s = 0.0
        """A decaying maximum, not a mean: it is the worst delays that leave a server idle."""
        self._timed_at = 0.0

    @property
    def piece_bytes(self) -> int:
        return piece_bytes(self.expected_rate, self._piece_s)

    @property
    def _piece_s(self) -> float:
        """A long round trip may mean a busy CPU, so it gets fewer and larger pieces."""
        return min(max(self._round_trip_s / _PIECES_PER_ROUND_TRIP, PIECE_S), LONGEST_PIECE_S)

    @property
    def _window_s(self) -> float:
        """Long enough to keep the server busy, and short enough for it to switch queues soon."""
        return self._round_trip_s + self._piece_s + PIECE_S

    def on_grant(self, rate: float) -> None:
        if rate and rate != self._granted:
            self.refused, self.retry_at = False, -math.inf
        self._granted = rate
        self.expected_rate = rate or self._rate

    def has_room(self, now: float) -> bool:
        if self.refused:
            return now >= self.retry_at and not self.pieces_in_flight
        window = min(self.expected_rate * self._window_s, _MAX_BYTES_IN_FLIGHT)
        return self._bytes_in_flight < window and self.pieces_in_flight < MAX_PIECES_IN_FLIGHT

    def preference(self, wanted: int, now: float) -> tuple[bool, float, float]:
        """A sort key that puts first the server which would deliver the next piece soonest."""
        free_at = max(self._busy_until, now + self._bytes_in_flight / self.expected_rate)
        return (
            self.refused,
            free_at + min(wanted, self.piece_bytes) / self.expected_rate,
            -self.expected_rate,
        )

    def on_request(self, size: int, now: float) -> None:
        self.pieces_in_flight += 1
        self._bytes_in_flight += size
        self._busy_until = (
            min(max(self._busy_until, now), now + self._window_s) + size / self.expected_rate
        )

    def on_done(self, size: int) -> None:
        """A piece is no longer in flight, however it ended."""
        self.pieces_in_flight -= 1
        self._bytes_in_flight -= size

    def on_response(self, round_trip_s: float, now: float) -> None:
        self.refused = False
        decayed_s = self._round_trip_s * math.exp((self._timed_at - now) / _ROUND_TRIP_DECAY_S)
        self._round_trip_s = min(max(round_trip_s, decayed_s), _LONGEST_ROUND_TRIP_S)
        self._timed_at = now

    def on_refusal(self, now: float) -> None:
        self.refused = True
        # A grant comes over MQTT and a refusal over HTTP, so the refusal may be the older news.
        self.retry_at = now + (_RETRY_WHEN_GRANTED_S if self._granted else _RETRY_S)
