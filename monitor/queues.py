"""What the monitor knows of one queue, across its restarts and any gaps in hearing it."""

from collections.abc import Mapping
from typing import NamedTuple

from cachetools import LRUCache

from whittlecdn.protocol.messages import Index
from whittlecdn.scheduling.costs import Cost

# A superseded process can get its name back, and must not be counted from zero again.
_LIVES_REMEMBERED = 4


class Counters(NamedTuple):
    """As in `Index`."""

    arrived: int = 0
    done: int = 0
    refused: int = 0
    cost: float = 0
    clock: float = 0


class QueueView:
    def __init__(self, cost: Cost) -> None:
        self.up = False
        self.length = 0
        self.bids: Mapping[str, tuple[int, float]] = {}
        self.totals = Counters()
        """Over all the queue's lives, including what came before the monitor did."""
        self.watched_arrivals = 0.0
        """Like `watched_cost`, only what happened in view: a backlog of news is no burst."""
        self.timed = 0
        self.total_time = 0.0
        """Of the `timed` downloads whose times were heard."""
        self._cost_function = cost
        self._lives = LRUCache[str, Counters](_LIVES_REMEMBERED)
        self._watched_cost = 0.0
        self._heard_at = 0.0
        self._has_gap = True

    @property
    def cost_rate(self) -> float:
        return self._cost_function(self.length) if self.up else 0

    def watched_cost(self, clock: float) -> float:
        """A queue speaks when its length changes, so since its last word the cost rate has held."""
        return self._watched_cost + self.cost_rate * (clock - self._heard_at)

    def found(self, clock: float) -> None:
        self.up, self._heard_at, self._has_gap = True, clock, True

    def lost(self, clock: float) -> None:
        self._watched_cost = self.watched_cost(clock)
        self.up, self.length, self.bids = False, 0, {}

    def hear(self, index: Index, sender: str, clock: float) -> Counters:
        """Returns what is new. `clock` is the monitor's, in scenario seconds."""
        latest = Counters(index.arrived, index.done, index.refused, index.cost, index.clock)
        former = self._lives.get(sender, Counters())
        self._lives[sender] = latest
        news = Counters._make(max(new - old, 0) for new, old in zip(latest, former, strict=True))
        self.totals = Counters._make(map(sum, zip(self.totals, news, strict=True)))

        watched = clock - self._heard_at
        share = watched / news.clock if self._has_gap and news.clock > watched else 1
        # An unused queue is silent until its first request, so that one came in view.
        is_first = not index.repeat and index.arrived == 1 and index.length == 1
        self.watched_arrivals += news.arrived * (1 if is_first else share)
        self._watched_cost += share * news.cost
        self.timed += len(index.times)
        self.total_time += sum(index.times)
        self.length, self.bids = index.length, index.bids
        self._heard_at, self._has_gap = clock, False
        return news
