"""One response's bytes: which are still to ask for, and putting those that come in order."""

import heapq
import math
from collections.abc import Mapping

MAX_REACH_BYTES = 16 * 2**20
_FIRST_REACH_BYTES, _LEAST_REACH_BYTES = 2**21, 2**17
_WORTH_SHEDDING_BYTES = 4 * _LEAST_REACH_BYTES
# The reach grows with the bytes that a client takes and fades while it keeps us waiting, so it
# settles at an eighth of a second of its speed. Many slow clients thus hold as little as one fast.
_REACH_PER_BYTE, _REACH_FADES_S = 0.5, 0.25


class Download:
    def __init__(
        self, path: str, start: int, end: int, sources: Mapping[str, str], now: float
    ) -> None:
        self.path = path
        self.position = start
        """All before it has been taken for the client."""
        self.end = end
        self.sources = dict(sources)
        """The servers that hold these very bytes, and the stamp that each must still have."""
        self.arrived_at = self.fed_at = now
        self.unasked = end - start
        self.pieces_out = 0
        self.stalled = False
        """Whether the client has yet to accept what it was last given."""
        self._gaps = [(start, end)]
        self._fetched: dict[int, memoryview] = {}
        self._reach = _FIRST_REACH_BYTES
        """How far past `position` to ask, which bounds the memory held."""

    @property
    def wants_service(self) -> bool:
        within_reach = bool(self._gaps) and self._gaps[0][0] < self.position + self._reach
        return within_reach and not self.stalled

    def claim(self, most: int) -> tuple[int, int]:
        """The first bytes that no server has been asked for."""
        start, gap_end = heapq.heappop(self._gaps)
        end = min(gap_end, start + min(most, self._reach))
        if end < gap_end:
            heapq.heappush(self._gaps, (end, gap_end))
        self.unasked -= end - start
        self.pieces_out += 1
        return start, end

    def receive(self, start: int, data: bytes, now: float) -> None:
        self.pieces_out -= 1
        self._fetched[start] = memoryview(data)
        self.fed_at = now

    def give_back(self, start: int, end: int) -> None:
        self.pieces_out -= 1
        self._reopen(start, end)

    def take(self, most: int) -> bytes | None:
        """The client's next bytes, if they have come. A view would pin their whole piece."""
        data = self._fetched.pop(self.position, None)
        if data is None:
            return None
        if len(data) > most:
            data, self._fetched[self.position + most] = data[:most], data[most:]
        self.position += len(data)
        self._reach = min(self._reach + int(len(data) * _REACH_PER_BYTE), MAX_REACH_BYTES)
        return bytes(data)

    def waited_for_client(self, seconds: float) -> None:
        faded = int(self._reach * math.exp(-seconds / _REACH_FADES_S))
        self._reach = max(faded, _LEAST_REACH_BYTES)

    def shed(self) -> None:
        """Free the memory of a long-stalled client."""
        if sum(map(len, self._fetched.values())) > _WORTH_SHEDDING_BYTES:
            self.forget_fetched()
        self._fetched = {start: memoryview(bytes(data)) for start, data in self._fetched.items()}

    def forget_fetched(self) -> None:
        for start, data in self._fetched.items():
            self._reopen(start, start + len(data))
        self._fetched.clear()

    def _reopen(self, start: int, end: int) -> None:
        heapq.heappush(self._gaps, (start, end))
        self.unasked += end - start
