"""One download's byte ranges: which are still to request, and the reordering of those fetched."""

import heapq
import math
from collections.abc import Mapping

MAX_READ_AHEAD_BYTES = 16 * 2**20
_FIRST_READ_AHEAD_BYTES, _LEAST_READ_AHEAD_BYTES = 2**21, 2**17
_WORTH_RELEASING_BYTES = 4 * _LEAST_READ_AHEAD_BYTES
# The read-ahead grows with the bytes that a client takes, and decays while it keeps us waiting.
# It settles at an eighth of a second of the client's speed, so total memory follows total speed.
_GROWTH_PER_BYTE, _DECAY_S = 0.5, 0.25


class Download:
    """A reorder buffer with a read-ahead limit that follows the client's speed. No I/O."""

    def __init__(
        self, path: str, start: int, end: int, sources: Mapping[str, str], now: float
    ) -> None:
        self.path = path
        self.position = start
        """The offset of the next byte for the client."""
        self.end = end
        self.sources = dict(sources)
        """The servers that hold these very bytes, and the stamp that each must still have."""
        self.arrived_at = self.received_at = now
        self.unrequested = end - start
        self.pieces_in_flight = 0
        self.stalled = False
        """Whether the client is slow to accept what it was last sent."""
        self._gaps = [(start, end)]
        """A heap of the ranges not yet requested."""
        self._fetched: dict[int, memoryview] = {}
        self._read_ahead = _FIRST_READ_AHEAD_BYTES
        """How far past `position` to fetch, which bounds the memory held."""

    @property
    def wants_service(self) -> bool:
        within_read_ahead = bool(self._gaps) and self._gaps[0][0] < self.position + self._read_ahead
        return within_read_ahead and not self.stalled

    def claim(self, most: int) -> tuple[int, int]:
        """The start and end of the next piece: the first bytes not yet requested."""
        start, gap_end = heapq.heappop(self._gaps)
        end = min(gap_end, start + min(most, self._read_ahead))
        if end < gap_end:
            heapq.heappush(self._gaps, (end, gap_end))
        self.unrequested -= end - start
        self.pieces_in_flight += 1
        return start, end

    def receive(self, start: int, data: bytes, now: float) -> None:
        self.pieces_in_flight -= 1
        self._fetched[start] = memoryview(data)
        self.received_at = now

    def give_back(self, start: int, end: int) -> None:
        """A piece could not be fetched, so it must be requested again."""
        self.pieces_in_flight -= 1
        self._reopen(start, end)

    def take(self, most: int) -> bytes | None:
        """The client's next bytes, if fetched. A copy, as a view would keep the piece in memory."""
        data = self._fetched.pop(self.position, None)
        if data is None:
            return None
        if len(data) > most:
            data, self._fetched[self.position + most] = data[:most], data[most:]
        self.position += len(data)
        self._read_ahead = min(
            self._read_ahead + int(len(data) * _GROWTH_PER_BYTE), MAX_READ_AHEAD_BYTES
        )
        return bytes(data)

    def waited_for_client(self, seconds: float) -> None:
        decayed = int(self._read_ahead * math.exp(-seconds / _DECAY_S))
        self._read_ahead = max(decayed, _LEAST_READ_AHEAD_BYTES)

    def release_buffers(self) -> None:
        """For a stalled client: drop a large buffer, or copy a small one to free its pieces."""
        if sum(map(len, self._fetched.values())) > _WORTH_RELEASING_BYTES:
            self.forget_fetched()
        self._fetched = {start: memoryview(bytes(data)) for start, data in self._fetched.items()}

    def forget_fetched(self) -> None:
        for start, data in self._fetched.items():
            self._reopen(start, start + len(data))
        self._fetched.clear()

    def _reopen(self, start: int, end: int) -> None:
        heapq.heappush(self._gaps, (start, end))
        self.unrequested += end - start
