"""Joins a server's `RateLimiter` to the clock, and to the bytes of its replies."""

import asyncio
from collections import deque

from whittlecdn.agents.runtime.alarm import Alarm
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.agents.server import ServerAgent
from whittlecdn.delivery.contract.reply import Bytes, CutShortError
from whittlecdn.delivery.contract.wire import slice_bytes
from whittlecdn.delivery.origin.errors import FileChangedError, StoreError
from whittlecdn.delivery.origin.rate_limiter import RateLimiter
from whittlecdn.delivery.origin.store import Opened, Store, Wanted

_ASK_AGAIN_S = 0.1

_Slice = tuple[asyncio.Event | None, Bytes]
"""Bytes, and the event that releases them unless they may leave at once."""


class Pacer:
    """Cuts bytes into slices, and releases each when the rate limiter does."""

    def __init__(self, agent: ServerAgent) -> None:
        self.limiter = RateLimiter[asyncio.Event](agent)
        self._agent = agent
        self._alarm = Alarm(self._release)

    async def admit(self, file: str, most: int) -> int:
        """Wait until one slice is admitted, and return its size."""
        size = min(most, slice_bytes(self._agent.rate))
        while not self.limiter.admits(file, size, clock()):  # noqa: ASYNC110
            await asyncio.sleep(_ASK_AGAIN_S)
        return size

    def enqueue(self, file: str, data: Bytes) -> list[_Slice]:
        """All at once, so that pieces leave one after another rather than interleaved."""
        step = slice_bytes(self._agent.rate)
        if len(data) <= step and self.limiter.is_due(file, len(data), now := clock()):
            self.limiter.spend(file, len(data), now)
            return [(None, data)]
        view = memoryview(data)
        slices: list[_Slice] = []
        for at in range(0, len(view), step):
            slices.append((turn := asyncio.Event(), part := view[at : at + step]))
            self.limiter.enqueue(file, turn, len(part))
        self._release()
        return slices

    def _release(self) -> None:
        for turn in self.limiter.release(clock()):
            turn.set()
        self._alarm.ring_by(self.limiter.due_at)


class PacedBody:
    """The bytes of one reply, from its store through the pacer. It must be closed."""

    _opened: Opened

    def __init__(self, pacer: Pacer, file: str, *, admitted: int, is_piece: bool) -> None:
        """Past the first `admitted` bytes, each slice waits to be admitted."""
        self._pacer, self._file, self._admitted, self._is_piece = pacer, file, admitted, is_piece
        self._is_open = False
        self._unread: range | None = None
        """None while the length is unknown."""
        self._unqueued: Bytes = b""
        self._slices = deque[_Slice]()
        if is_piece:
            pacer.limiter.begin_piece(file)

    @property
    def is_finished(self) -> bool:
        return not (self._unread is None or self._unread or self._unqueued or self._slices)

    async def open(self, store: Store, wanted: Wanted) -> Opened:
        self._opened = await store.open(wanted)
        self._is_open = True
        return self._opened

    async def begin(self, span: range | None) -> tuple[Bytes, float]:
        """The first slice of `span`, and how long the pacer held it. Raises the store's errors."""
        self._unread = span
        # Read before queueing: otherwise a slow disk would bunch up the evenly spaced slices.
        await self._read_store()
        queued_at = clock()
        return await self._next_slice(), clock() - queued_at

    async def read(self) -> Bytes:
        if self.is_finished:
            return b""
        try:
            if not (self._unqueued or self._slices):
                await self._read_store()
            return await self._next_slice()
        except (FileChangedError, StoreError, OSError):
            raise CutShortError from None

    async def close(self) -> None:
        limiter = self._pacer.limiter
        for turn, _ in self._slices:
            if turn:
                limiter.discard(self._file, turn)
        if self._is_piece:
            limiter.end_piece(self._file)
        if self._is_open:
            await self._opened.close()

    async def _read_store(self) -> None:
        self._unqueued = data = await self._opened.read(self._unread)
        if self._unread is not None:
            self._unread = self._unread[len(data) :]
        elif not data:
            self._unread = range(0)

    async def _next_slice(self) -> Bytes:
        if not self._slices:
            if not (data := self._unqueued):
                return b""
            self._admitted = self._admitted or await self._pacer.admit(self._file, len(data))
            self._unqueued = b""
            if len(data) > self._admitted:
                view = memoryview(data)
                data, self._unqueued = view[: self._admitted], view[self._admitted :]
            self._admitted -= len(data)
            self._slices.extend(self._pacer.enqueue(self._file, data))
        if turn := self._slices[0][0]:
            await turn.wait()
        return self._slices.popleft()[1]
