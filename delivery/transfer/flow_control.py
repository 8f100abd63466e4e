"""How many bytes a queue may have in flight from one server, and when to ask again. No I/O."""

import math
from abc import ABC, abstractmethod

from whittlecdn.delivery.contract import wire
from whittlecdn.delivery.servers.link import ServerLink

_RETRY_S, _RETRY_WHEN_GRANTED_S = 0.1, 0.005


class FlowControl(ABC):
    """A window sized to the server's speed and round trip, with a back-off after a refusal.

    A server is asked until it refuses, whether or not it has sent a grant. So an idle cluster
    answers without waiting for the broker, and a cluster that has lost its broker keeps serving.
    """

    most_pieces: int

    def __init__(self, link: ServerLink) -> None:
        self.link = link
        self.server = link.name
        self.refused = False
        """Whether it refused the latest piece. If so, it is asked for one piece at a time."""
        self.retry_at = -math.inf
        self.pieces_in_flight = 0
        self.trickles_in_flight = 0
        self.bytes_in_flight = 0
        self._estimate = link.estimate
        self._granted = 0.0
        self._busy_until = -math.inf

    @property
    def speed(self) -> float:
        """What this queue can expect of the server."""
        return min(self._estimate.speed, self._granted or math.inf)

    @property
    @abstractmethod
    def window_bytes(self) -> float:
        """Enough to keep the server busy, and little enough for it to switch downloads soon."""

    @property
    @abstractmethod
    def piece_bytes(self) -> int:
        """The most to ask for next."""

    @property
    @abstractmethod
    def least_piece_bytes(self) -> int:
        """The least that is worth a request."""

    @property
    @abstractmethod
    def trickles_per_s(self) -> float:
        """How many it can take without much loss to real pieces."""

    @property
    @abstractmethod
    def has_room_for_trickle(self) -> bool:
        """Trickles may exceed the window, which is always full on a busy server."""

    def long_piece_bytes(self, most_s: float) -> int:
        """For a long download that has its queue to itself; `most_s` bounds the window."""
        return self.piece_bytes

    def has_room(self, now: float) -> bool:
        if self.refused:
            return now >= self.retry_at and not self.pieces_in_flight
        return self.pieces_in_flight < self.most_pieces

    def delay_s(self, now: float) -> float:
        """How long it would be until the first byte of one more piece."""
        estimate = self._estimate
        delay_s = max(estimate.round_trip_s, self.bytes_in_flight / self.speed)
        if self.pieces_in_flight >= self.most_pieces:
            delay_s += estimate.round_trip_s
        # The longer that it has been silent, the longer it is likely to stay so.
        silent_s = now - estimate.heard_at - estimate.round_trip_s if self.pieces_in_flight else 0
        return max(delay_s + max(silent_s, 0), self._busy_until - now)

    def duration_s(self, size: int) -> float:
        """How long the piece that was just requested should take."""
        return self._estimate.round_trip_s + self._estimate.backlog / self.speed

    def on_grant(self, rate: float) -> None:
        if rate and rate != self._granted:
            self.refused, self.retry_at = False, -math.inf
        self._granted = rate

    def on_request(self, size: int, now: float) -> None:
        self.pieces_in_flight += 1
        self.bytes_in_flight += size
        # A server that answers a piece at once from its burst still has to pay for it.
        cap = self._estimate.cap
        latest = now + self.window_bytes / cap
        self._busy_until = min(max(self._busy_until, now), latest) + size / cap

    def on_response(self, round_trip_s: float, now: float) -> None:
        self.refused = False

    def on_refusal(self, now: float) -> None:
        # A grant comes over MQTT and a refusal over HTTP, so the refusal may be the older news.
        self.hold_off(now, _RETRY_WHEN_GRANTED_S if self._granted else _RETRY_S)

    def hold_off(self, now: float, seconds: float = _RETRY_S) -> None:
        self.refused, self.retry_at = True, now + seconds


class DirectoryFlow(FlowControl):
    """Many short pieces, which the server sends one after another."""

    most_pieces, trickles_per_s = 32, math.inf

    _MOST_BYTES = 2 * wire.MAX_PIECE_BYTES
    _HEADROOM = 2
    """Asking for just the measured speed could never show that the server has become faster."""
    _PIECES_PER_ROUND_TRIP = 2
    _LONGEST_ROUND_TRIP_S = 0.3
    _ROUND_TRIP_DECAY_S = 1.0

    def __init__(self, link: ServerLink) -> None:
        super().__init__(link)
        self._round_trip_s = 0.0
        """A decaying maximum, not a mean: it is the worst delays that leave a server idle."""
        self._timed_at = 0.0

    @property
    def window_bytes(self) -> float:
        busy_s = self._round_trip_s + self._piece_s + wire.PIECE_S
        return min(self._pace * busy_s, self._MOST_BYTES)

    @property
    def piece_bytes(self) -> int:
        return wire.piece_bytes(self._pace, self._piece_s)

    @property
    def least_piece_bytes(self) -> int:
        return wire.slice_bytes(self.speed)

    @property
    def has_room_for_trickle(self) -> bool:
        return self.pieces_in_flight < 2 * self.most_pieces

    def on_response(self, round_trip_s: float, now: float) -> None:
        super().on_response(round_trip_s, now)
        decayed_s = self._round_trip_s * math.exp((self._timed_at - now) / self._ROUND_TRIP_DECAY_S)
        self._round_trip_s = min(max(round_trip_s, decayed_s), self._LONGEST_ROUND_TRIP_S)
        self._timed_at = now

    def has_room(self, now: float) -> bool:
        return super().has_room(now) and self.bytes_in_flight < self.window_bytes

    @property
    def _pace(self) -> float:
        return min(self._HEADROOM * self._estimate.speed, self._granted or self._estimate.cap)

    @property
    def _piece_s(self) -> float:
        """A long round trip may mean a busy CPU, so it gets fewer and larger pieces."""
        share_s = self._round_trip_s / self._PIECES_PER_ROUND_TRIP
        return min(max(share_s, wire.PIECE_S), wire.LONGEST_PIECE_S)


class UpstreamFlow(FlowControl):
    """One long piece on each connection, since a connection is idle for a round trip after each."""

    _LEAST_BYTES = 2**16
    _ROUND_TRIPS, _EXTRA_S = 3, 0.05
    _LONG_WINDOWS = 4
    _TRICKLE_SHARE = 0.15
    """Of its connections' time."""

    def __init__(self, link: ServerLink) -> None:
        super().__init__(link)
        self.most_pieces = link.server.connections

    @property
    def window_bytes(self) -> float:
        return self.speed * (self._ROUND_TRIPS * self._estimate.round_trip_s + self._EXTRA_S)

    @property
    def piece_bytes(self) -> int:
        return self._piece_of(self.window_bytes)

    @property
    def least_piece_bytes(self) -> int:
        return min(self._LEAST_BYTES, wire.piece_bytes(self._estimate.cap, wire.LONGEST_PIECE_S))

    @property
    def trickles_per_s(self) -> float:
        busy_s = self._estimate.round_trip_s + wire.PIECE_S
        return min(self._TRICKLE_SHARE * self.most_pieces, 1) / busy_s

    @property
    def has_room_for_trickle(self) -> bool:
        return not self.trickles_in_flight

    def long_piece_bytes(self, most_s: float) -> int:
        """Fewer requests are politer, and lose less where a host limits each connection."""
        longest = min(self._LONG_WINDOWS * self.window_bytes, self.speed * min(most_s, 1))
        return self._piece_of(max(longest, self.window_bytes))

    def duration_s(self, size: int) -> float:
        """It shares the upstream with the pieces that come after it."""
        shared_s = self._estimate.round_trip_s + size * self.most_pieces / self.speed
        return max(super().duration_s(size), shared_s)

    def _piece_of(self, window_bytes: float) -> int:
        """The first pieces are shorter, or all the connections would fall idle together."""
        size = min(window_bytes / self.most_pieces, wire.MAX_PIECE_BYTES)
        staggered = size * min((self.pieces_in_flight + 1) / self.most_pieces, 1)
        return max(int(staggered), self.least_piece_bytes)


def flow_control(link: ServerLink) -> FlowControl:
    return UpstreamFlow(link) if link.profile.is_mirror else DirectoryFlow(link)
