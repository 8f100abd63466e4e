"""The requests of one queue in order of service, with the work that each has left."""

import heapq
import itertools
from typing import Generic, TypeVar

from whittlecdn.scheduling.order import Discipline, Order

T = TypeVar("T")


class ServiceOrder(Generic[T]):
    """Shares a queue's rate among its requests as a `Discipline` says, in O(log n) a step.

    The *leader* is the request being served first. All the others advance at the same speed, so
    their remaining work is stored relative to one shared offset, and their heap stays sorted.
    """

    def __init__(self, discipline: Discipline) -> None:
        self._by_size = discipline.order is Order.SHORTEST
        self._guard = discipline.guard
        self._arrivals = itertools.count()
        self._leader: tuple[int, T] | None = None
        self._leader_left = 0.0
        self._behind: list[tuple[float, int, float, T]] = []
        self._offset = 0.0
        self._total_left = 0.0
        self._equal_share = self._guard
        """The fraction of the rate that each request gets; the leader also has all the rest."""

    def __len__(self) -> int:
        return len(self._behind) + (self._leader is not None)

    def add(self, request: T, size: float) -> None:
        newcomer = next(self._arrivals), request
        self._total_left = self.total_left + size
        if self._leader is None:
            self._leader, self._leader_left, self._offset = newcomer, size, 0.0
        elif self._by_size and size < self._leader_left:
            self._put_behind(*self._leader, self._leader_left)
            self._leader, self._leader_left = newcomer, size
        else:
            self._put_behind(*newcomer, size)
        self._equal_share = self._guard / len(self)

    @property
    def leader(self) -> T:
        assert self._leader is not None
        return self._leader[1]

    @property
    def leader_left(self) -> float:
        return max(self._leader_left, 0) if self._leader else 0.0

    @property
    def total_left(self) -> float:
        return max(self._total_left, self.leader_left) if self._behind else self.leader_left

    @property
    def work_until_departure(self) -> float:
        """The work that the whole queue must receive for its leader to finish."""
        return self.leader_left / (1 - self._guard + self._equal_share)

    def advance(self, work: float) -> None:
        if self._leader is not None:
            self._leader_left -= work * (1 - self._guard + self._equal_share)
            self._offset += work * self._equal_share
            self._total_left -= work

    def advance_leader(self, work: float) -> None:
        self._leader_left -= work
        self._total_left -= work

    def pop_leader(self) -> T:
        finished, self._leader = self.leader, None
        if self._behind:
            _, arrival, left, request = heapq.heappop(self._behind)
            self._leader, self._leader_left = (arrival, request), left - self._offset
            self._equal_share = self._guard / len(self)
        return finished

    def _put_behind(self, arrival: int, request: T, left: float) -> None:
        stored = left + self._offset
        heapq.heappush(self._behind, (stored if self._by_size else 0, arrival, stored, request))
