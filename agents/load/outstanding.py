"""A load generator's unanswered requests, and when to repeat them."""

import heapq
from collections import OrderedDict, defaultdict
from dataclasses import dataclass

from whittlecdn.agents.agent import NEVER
from whittlecdn.protocol.messages import Request, unchecked

MAX_OUTSTANDING = 200_000
_FIRST_REPEAT_S, _LONGEST_REPEAT_S = 1.0, 8.0
# However long the queues, repeats add at most 200 messages a second to an overload.
_ROUND_INTERVAL_S, _REPEATS_PER_ROUND = 0.1, 20

_new_request = unchecked(Request)


@dataclass(slots=True)
class Sent:
    """A request that has been sent."""

    id: int
    file: str
    size: float
    due_at: float
    timeout_s: float = _FIRST_REPEAT_S


class Outstanding:
    """Holds each request until it is answered, and repeats it with exponential back-off."""

    def __init__(self) -> None:
        self._by_id: dict[int, Sent] = {}
        self._by_file: defaultdict[str, OrderedDict[int, Sent]] = defaultdict(OrderedDict)
        self._repeats: list[tuple[float, int]] = []
        self._next_round_at = -NEVER

    def __len__(self) -> int:
        return len(self._by_id)

    def add(self, sent: Sent, now: float) -> None:
        self._by_id[sent.id] = self._by_file[sent.file][sent.id] = sent
        heapq.heappush(self._repeats, (now + sent.timeout_s, sent.id))

    def settle(self, request_id: int) -> Sent | None:
        """Remove an answered request, and return it; None if it was answered before."""
        sent = self._by_id.pop(request_id, None)
        if sent is not None:
            del self._by_file[sent.file][request_id]
            if len(self._repeats) > 2 * len(self._by_id) + 1000:
                self._repeats = sorted(entry for entry in self._repeats if entry[1] in self._by_id)
        return sent

    def of(self, file: str) -> list[Sent]:
        return list(self._by_file.get(file, {}).values())

    def files(self) -> list[str]:
        return [file for file, waiting in self._by_file.items() if waiting]

    def message(self, sent: Sent) -> Request | None:
        """The message to publish for a request; None if it has been answered meanwhile."""
        if sent.id not in self._by_id:
            return None
        floor = next(iter(self._by_file[sent.file]))
        return _new_request(file=sent.file, id=sent.id, size=sent.size, floor=floor)

    @property
    def wake_at(self) -> float:
        return max(self._repeats[0][0], self._next_round_at) if self._by_id else NEVER

    def overdue(self, now: float) -> list[Sent]:
        """The requests to repeat now. Each then waits twice as long for its next repeat."""
        if now < self.wake_at:
            return []
        self._next_round_at = now + _ROUND_INTERVAL_S
        overdue: list[Sent] = []
        while self._repeats and self._repeats[0][0] <= now and len(overdue) < _REPEATS_PER_ROUND:
            _, request_id = heapq.heappop(self._repeats)
            if sent := self._by_id.get(request_id):
                sent.timeout_s = min(2 * sent.timeout_s, _LONGEST_REPEAT_S)
                self.add(sent, now)
                overdue.append(sent)
        return overdue
