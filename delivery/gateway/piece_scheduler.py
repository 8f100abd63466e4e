"""A queue's decisions about real bytes: which piece of which download next, and from whom."""

import itertools
from collections import OrderedDict, deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import NamedTuple

from sortedcontainers import SortedList

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.agents.queue.transfer import Transfer
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.flow_control import MAX_PIECES_OUT, Link
from whittlecdn.delivery.wire import MAX_SIP_BYTES, piece_bytes
from whittlecdn.scheduling.order import Order

SILENCE_S = 2.0
"""A download that has had nothing for this long is given a sip, whatever the order and grants."""
MAX_SIPS_PER_S = 500

_SIP_SHARE = 0.01
_ROUND_INTERVAL_S = 0.5
# Downloads that the free servers do not hold are passed over, but not without end.
_MOST_PASSED_OVER = 64

_Rank = tuple[int, int, Download]


class Piece(NamedTuple):
    download: Download
    server: str
    stamp: str
    start: int
    end: int
    sip: bool


class HttpTransfer(Transfer):
    """Whoever drives it calls `pieces` after every change and at `due_at`, and settles each."""

    def __init__(
        self, ledger: Ledger, rates: Mapping[str, float], order: Order, unreachable: Container[str]
    ) -> None:
        """`rates` are those of the file type's servers. `unreachable` is kept by the caller."""
        super().__init__(ledger)
        self.on_regrant: Callable[[], None] = lambda: None
        self._links = {server: Link(server, rate) for server, rate in rates.items()}
        self._order = order
        self._unreachable = unreachable
        self._arrivals = itertools.count()
        self._numbers: dict[Download, int] = {}
        self._ranking: SortedList[_Rank] = SortedList()
        self._turns: OrderedDict[Download, _Rank] = OrderedDict()
        """The same downloads as the ranking, those that want service, by when they last had it."""
        self._guard_bytes = 0.0
        self._silent: deque[Download] = deque()
        self._round_at = 0.0

    @property
    def ready(self) -> int:
        return len(self._turns)

    def regrant(self, rates: Mapping[str, float], now: float) -> None:
        for server, link in self._links.items():
            link.grant(rates.get(server, 0))
        self.on_regrant()

    def admit(self, download: Download, now: float) -> bool:
        if not self.ledger.admit(download.unasked, now):
            return False
        self._numbers[download] = next(self._arrivals)
        self.review(download)
        return True

    def leave(self, download: Download, now: float) -> None:
        del self._numbers[download]
        self.review(download)
        if download.position == download.end:
            self.ledger.depart(download.arrived_at, now)
        else:
            self.ledger.abandon(now)

    def review(self, download: Download) -> None:
        """Call after changing a download."""
        old, number = self._turns.get(download), self._numbers.get(download)
        new = None
        if number is not None and download.wants_service:
            new = download.unasked if self._order is Order.SHORTEST else 0, number, download
        if new == old:
            return
        if old:
            self._ranking.remove(old)
        if new:
            self._ranking.add(new)
            self._turns[download] = new
        else:
            del self._turns[download]

    def pieces(self, now: float) -> Iterator[Piece]:
        """All that should be asked for now."""
        if not self._turns:
            return
        links = [link for link in self._links.values() if link.server not in self._unreachable]
        yield from self._sips(links, now)
        while self._turns and (free := [link for link in links if link.has_room(now)]):
            guarded = self._guard_bytes > 0
            queue = iter(self._turns) if guarded else (rank[-1] for rank in self._ranking)
            match = _first_match(itertools.islice(queue, _MOST_PASSED_OVER), free, now)
            if match is None:
                return
            download, link = match
            piece = self._ask(download, link, link.piece_bytes, now, sip=False)
            self._guard_bytes += (piece.end - piece.start) * (self._order.guard - guarded)
            yield piece

    def due_at(self, now: float) -> float:
        if not self._turns:
            return NEVER
        retries = (link.retry_at for link in self._links.values() if link.retry_at > now)
        return min([self._round_at, *retries])

    def fetched(self, piece: Piece, data: bytes, round_trip_s: float, now: float) -> None:
        link = self._links[piece.server]
        link.settle(len(data))
        if not piece.sip:
            link.served(round_trip_s, now)
        piece.download.receive(piece.start, data, now)

    def refused(self, piece: Piece, now: float) -> None:
        """The server has chosen another queue."""
        self._links[piece.server].refuse(now)
        self.failed(piece)

    def changed(self, piece: Piece) -> None:
        """The server's copy is no longer the one that the download began with."""
        if piece.download.sources.get(piece.server) == piece.stamp:
            del piece.download.sources[piece.server]
        self.failed(piece)

    def failed(self, piece: Piece) -> None:
        self._links[piece.server].settle(piece.end - piece.start)
        piece.download.give_back(piece.start, piece.end)
        self.review(piece.download)

    def _sips(self, links: list[Link], now: float) -> Iterator[Piece]:
        if now < self._round_at and not self._silent:
            return
        silence_s = max(SILENCE_S, len(self._turns) / MAX_SIPS_PER_S)
        if now >= self._round_at:
            self._round_at = now + _ROUND_INTERVAL_S
            silent = (download for download in self._turns if now >= download.fed_at + silence_s)
            self._silent = deque(sorted(silent, key=lambda download: download.fed_at))
        while self._silent:
            # Sips have room of their own, since a busy link never has any to spare.
            free = [link for link in links if link.pieces_out < 2 * MAX_PIECES_OUT]
            if not free:
                return
            download = self._silent.popleft()
            is_waiting = download in self._turns and not download.pieces_out
            if is_waiting and (match := _first_match([download], free, now)):
                link = match[1]
                size = int(link.pace * _SIP_SHARE * silence_s / len(self._turns))
                size = max(1, min(size, piece_bytes(link.pace), MAX_SIP_BYTES))
                yield self._ask(download, link, size, now, sip=True)

    def _ask(self, download: Download, link: Link, most: int, now: float, *, sip: bool) -> Piece:
        start, end = download.claim(most)
        link.ask(end - start, now)
        if not sip:
            self._turns.move_to_end(download)
        self.review(download)
        return Piece(download, link.server, download.sources[link.server], start, end, sip)


def _first_match(
    downloads: Iterable[Download], links: list[Link], now: float
) -> tuple[Download, Link] | None:
    for download in downloads:
        if holders := [link for link in links if link.server in download.sources]:
            wanted = download.unasked
            return download, min(holders, key=lambda link: link.promise(wanted, now))
    return None
