"""Which byte range of which download a queue requests next, and from which server. No I/O."""

import itertools
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import NamedTuple

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.agents.queue.transfer import Transfer
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.download_order import DownloadOrder
from whittlecdn.delivery.gateway.flow_control import MAX_PIECES_IN_FLIGHT, FlowControl
from whittlecdn.delivery.wire import MAX_TRICKLE_BYTES, piece_bytes
from whittlecdn.scheduling.order import Discipline

SILENCE_S = 2.0
"""A download that has had nothing for this long gets a few bytes, or its client would time out."""
MAX_TRICKLES_PER_S = 500

_TRICKLE_SHARE = 0.01
_ROUND_INTERVAL_S = 0.5
# The most downloads to look through for one that a free server holds.
_MOST_PASSED_OVER = 64


class Piece(NamedTuple):
    """A byte range to request from one server, whose copy must still have this stamp."""

    download: Download
    server: str
    stamp: str
    start: int
    end: int
    trickle: bool
    """Whether it is only to keep the client from timing out; see `SILENCE_S`."""


class PieceScheduler(Transfer):
    """The transfer for real files: it spends servers' rates on downloads, in the queue's order.

    Its caller takes `pieces` after every change and at `due_at`. It reports how each one ended with
    `fetched`, `refused`, `changed` or `failed`.
    """

    def __init__(
        self,
        ledger: Ledger,
        rates: Mapping[str, float],
        discipline: Discipline,
        unreachable: Container[str],
    ) -> None:
        """`rates` are those of the file type's servers. `unreachable` is kept by the caller."""
        super().__init__(ledger)
        self.on_regrant: Callable[[], None] = lambda: None
        self._flows = {server: FlowControl(server, rate) for server, rate in rates.items()}
        self._unreachable = unreachable
        self._waiting = DownloadOrder(discipline)
        self._silent: deque[Download] = deque()
        self._round_at = 0.0

    @property
    def ready(self) -> int:
        return len(self._waiting)

    @property
    def work_left(self) -> float:
        leader = self._waiting.leader
        return leader.unrequested if leader else 0

    def regrant(self, rates: Mapping[str, float], now: float) -> None:
        for server, flow in self._flows.items():
            flow.on_grant(rates.get(server, 0))
        self.on_regrant()

    def admit(self, download: Download, now: float) -> bool:
        if not self.ledger.admit(download.unrequested, now):
            return False
        self._waiting.add(download)
        return True

    def leave(self, download: Download, now: float) -> None:
        self._waiting.remove(download)
        if download.position == download.end:
            self.ledger.depart(download.arrived_at, now)
        else:
            self.ledger.abandon(now)

    def reschedule(self, download: Download) -> None:
        """Call after changing a download."""
        self._waiting.update(download)

    def pieces(self, now: float) -> Iterator[Piece]:
        """The pieces to request now."""
        if not self._waiting:
            return
        flows = [flow for flow in self._flows.values() if flow.server not in self._unreachable]
        yield from self._trickles(flows, now)
        while self._waiting and (free := [flow for flow in flows if flow.has_room(now)]):
            match = _first_match(itertools.islice(self._waiting, _MOST_PASSED_OVER), free, now)
            if match is None:
                return
            download, flow = match
            piece = self._ask(download, flow, flow.piece_bytes, now, trickle=False)
            largest = max(flow.piece_bytes for flow in flows)
            self._waiting.charge(download, piece.end - piece.start, quantum=largest)
            yield piece

    def due_at(self, now: float) -> float:
        if not self._waiting:
            return NEVER
        retries = (flow.retry_at for flow in self._flows.values() if flow.retry_at > now)
        return min([self._round_at, *retries])

    def fetched(self, piece: Piece, data: bytes, round_trip_s: float, now: float) -> None:
        flow = self._flows[piece.server]
        flow.on_done(len(data))
        if not piece.trickle:
            flow.on_response(round_trip_s, now)
        piece.download.receive(piece.start, data, now)

    def refused(self, piece: Piece, now: float) -> None:
        """The server has chosen another queue."""
        self._flows[piece.server].on_refusal(now)
        self.failed(piece)

    def changed(self, piece: Piece) -> None:
        """The server's copy is no longer the one that the download began with."""
        if piece.download.sources.get(piece.server) == piece.stamp:
            del piece.download.sources[piece.server]
        self.failed(piece)

    def failed(self, piece: Piece) -> None:
        self._flows[piece.server].on_done(piece.end - piece.start)
        piece.download.give_back(piece.start, piece.end)
        self.reschedule(piece.download)

    def _trickles(self, flows: list[FlowControl], now: float) -> Iterator[Piece]:
        if now < self._round_at and not self._silent:
            return
        silence_s = max(SILENCE_S, len(self._waiting) / MAX_TRICKLES_PER_S)
        if now >= self._round_at:
            self._round_at = now + _ROUND_INTERVAL_S
            silent = (
                download for download in self._waiting if now >= download.received_at + silence_s
            )
            self._silent = deque(sorted(silent, key=lambda download: download.received_at))
        while self._silent:
            # Trickles may exceed the window, which is always full on a busy server.
            free = [flow for flow in flows if flow.pieces_in_flight < 2 * MAX_PIECES_IN_FLIGHT]
            if not free:
                return
            download = self._silent.popleft()
            is_waiting = download in self._waiting and not download.pieces_in_flight
            if is_waiting and (match := _first_match([download], free, now)):
                flow = match[1]
                size = int(flow.expected_rate * _TRICKLE_SHARE * silence_s / len(self._waiting))
                size = max(1, min(size, piece_bytes(flow.expected_rate), MAX_TRICKLE_BYTES))
                yield self._ask(download, flow, size, now, trickle=True)

    def _ask(
        self, download: Download, flow: FlowControl, most: int, now: float, *, trickle: bool
    ) -> Piece:
        start, end = download.claim(most)
        flow.on_request(end - start, now)
        self.reschedule(download)
        return Piece(download, flow.server, download.sources[flow.server], start, end, trickle)


def _first_match(
    downloads: Iterable[Download], flows: list[FlowControl], now: float
) -> tuple[Download, FlowControl] | None:
    for download in downloads:
        if holders := [flow for flow in flows if flow.server in download.sources]:
            wanted = download.unrequested
            return download, min(holders, key=lambda flow: flow.preference(wanted, now))
    return None
