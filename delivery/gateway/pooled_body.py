"""The body of one response: its bytes in order, from whichever servers hold that content."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterator

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.errors import DeliveryError, VersionLostError
from whittlecdn.delivery.gateway.sources import SourceTracker
from whittlecdn.delivery.reply import Bytes

_WRITE_BYTES = 2**18
_STALLED_AFTER_S, _RELEASE_AFTER_S = 0.01, 1.0


class StalledBuffers:
    """Lets a process's stalled downloads keep what they have fetched, up to a total."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._kept: dict[Download, int] = {}

    def on_stalled(self, download: Download) -> None:
        if (held := download.held_bytes) <= self._room:
            self._kept[download] = held
            self._room -= held
        else:
            download.release_buffers()

    def on_resumed(self, download: Download) -> None:
        self._room += self._kept.pop(download, 0)


class PooledBody:
    """Use it in a `with` block, within the one that holds its download's place in the queue."""

    def __init__(
        self,
        queue: Dispatcher,
        sources: SourceTracker,
        progress: asyncio.Event,
        stalled: StalledBuffers,
    ) -> None:
        self._queue = queue
        self._sources = sources
        self._download = sources.download
        self._progress = progress
        self._stalled = stalled
        self._failure: DeliveryError | None = None

    def __enter__(self) -> "PooledBody":
        # Most downloads are over by then, and a timer costs less than a task.
        loop = asyncio.get_running_loop()
        self._tracking: asyncio.TimerHandle | asyncio.Task[None]
        self._tracking = loop.call_later(self._sources.spaced(), self._start_tracking)
        return self

    def __exit__(self, *_: object) -> None:
        self._tracking.cancel()

    async def chunks(self) -> AsyncGenerator[Bytes, None]:
        while True:
            data = await self._next_bytes()
            if self._download.finished:
                yield data
                return
            with self._waiting_for_client():
                yield data

    async def _next_bytes(self) -> Bytes:
        download = self._download
        while not (data := download.take(_WRITE_BYTES)):
            if self._failure:
                raise self._failure
            if not (download.sources or download.position):
                raise VersionLostError
            download.stalled = False
            self._queue.reschedule(download)
            self._progress.clear()
            await self._progress.wait()
        self._sources.on_sent(data)
        return data

    @contextlib.contextmanager
    def _waiting_for_client(self) -> Iterator[None]:
        """Wrap a write. If it blocks, the download gives up its turn, and later its buffers."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def stall() -> None:
            nonlocal timer
            self._download.stalled = True
            self._queue.reschedule(self._download)
            timer = loop.call_later(_RELEASE_AFTER_S, self._stalled.on_stalled, self._download)

        began_at, timer = clock(), loop.call_later(_STALLED_AFTER_S, stall)
        try:
            yield
        finally:
            timer.cancel()
            self._stalled.on_resumed(self._download)
            self._download.waited_for_client(clock() - began_at)

    def _start_tracking(self) -> None:
        self._tracking = asyncio.create_task(self._track_sources())

    async def _track_sources(self) -> None:
        try:
            await self._sources.track()
        except DeliveryError as error:
            self._failure = error
            self._progress.set()
