"""The downloads of one queue that can take service, and whose turn it is. No I/O."""

import itertools
from collections import OrderedDict
from collections.abc import Iterator

from sortedcontainers import SortedList

from whittlecdn.delivery.transfer.download import Download
from whittlecdn.scheduling.order import Discipline, Order

_Rank = tuple[float, int, int, Download]
"""Its bytes left for each client, its number in the order of arrival, and its clients."""


class DownloadOrder:
    """Carries out a `Discipline` a piece at a time.

    The guard's share of the bytes goes round all the downloads in turn, and the rest goes by rank.
    """

    def __init__(self, discipline: Discipline) -> None:
        self.clients = 0
        """Those that wait for the downloads that can take service."""
        self._by_size = discipline.order is Order.SHORTEST
        self._guard = discipline.guard
        self._arrivals = itertools.count()
        self._numbers: dict[Download, int] = {}
        """Of every download in the queue, whether or not it can take service now."""
        self._ranking: SortedList[_Rank] = SortedList()
        self._round_robin: OrderedDict[Download, _Rank] = OrderedDict()
        self._guard_credit = 0.0
        """The bytes owed to the round robin."""
        self._turn_of: Download | None = None
        self._turn_bytes = 0

    def __len__(self) -> int:
        return len(self._round_robin)

    def __contains__(self, download: Download) -> bool:
        return download in self._round_robin

    def __iter__(self) -> Iterator[Download]:
        """In the order in which to offer them the next piece."""
        if self._guard_credit > 0:
            return iter(self._round_robin)
        return (download for *_, download in self._ranking)

    @property
    def leader(self) -> Download | None:
        return self._ranking[0][-1] if self._ranking else None

    @property
    def unrequested(self) -> int:
        """The bytes of all of them, which takes a pass over the queue."""
        return sum(download.unrequested for download in self._round_robin)

    def add(self, download: Download) -> None:
        self._numbers[download] = next(self._arrivals)
        self.update(download)

    def remove(self, download: Download) -> None:
        del self._numbers[download]
        self.update(download)
        if download is self._turn_of:
            self._turn_of = None

    def update(self, download: Download) -> None:
        old, number = self._round_robin.get(download), self._numbers.get(download)
        new = None
        if number is not None and download.wants_service:
            left = download.left_per_client if self._by_size else 0
            new = left, number, download.clients, download
        if new == old:
            return
        if old:
            self._ranking.remove(old)
            self.clients -= old[2]
        if new:
            self._ranking.add(new)
            self.clients += download.clients
            self._round_robin[download] = new
        else:
            del self._round_robin[download]

    def charge(self, download: Download, size: int, quantum: int) -> None:
        """Count the piece that it was just given.

        A turn lasts for `quantum` bytes, not for one piece, since slow servers' pieces are smaller.
        """
        guarded = self._guard_credit > 0
        self._guard_credit += size * self._guard
        if guarded:
            self._guard_credit -= size
            self._turn_bytes = size + (self._turn_bytes if download is self._turn_of else 0)
            self._turn_of = download if self._turn_bytes < quantum else None
            if self._turn_of is None and download in self:
                self._round_robin.move_to_end(download)
