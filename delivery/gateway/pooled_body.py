"""The body of one response: its bytes in order, from whichever servers hold that content."""

import asyncio
from collections.abc import AsyncGenerator

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.runtime.alarm import Alarm
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.errors import DeliveryError, VersionLostError
from whittlecdn.delivery.gateway.sources import SourceTracker
from whittlecdn.delivery.reply import Bytes
from whittlecdn.delivery.timeouts import Timeouts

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
        timeouts: Timeouts,
    ) -> None:
        self._queue = queue
        self._sources = sources
        self._download = sources.download
        self._progress = progress
        self._stalled = stalled
        self._timeouts = timeouts
        self._tracking: asyncio.Task[None] | None = None
        self._failure: DeliveryError | None = None
        self._writing_since = NEVER
        self._alarm = Alarm(self._check_for_stall)
        """One for all the writes, few of which block for long."""

    def __enter__(self) -> "PooledBody":
        # Most downloads are over by then, and so need no task.
        self._tracking_tick = self._timeouts.start(self._sources.spaced(), self._start_tracking)
        return self

    def __exit__(self, *_: object) -> None:
        self._timeouts.cancel(self._tracking_tick, self._start_tracking)
        if self._tracking:
            self._tracking.cancel()

    async def chunks(self) -> AsyncGenerator[Bytes, None]:
        download = self._download
        while True:
            data = await self._next_bytes()
            if download.finished:
                yield data
                return
            self._writing_since = clock()
            self._alarm.ring_by(self._writing_since + _STALLED_AFTER_S)
            try:
                yield data
            finally:
                download.waited_for_client(clock() - self._writing_since)
                self._writing_since = NEVER
                self._stalled.on_resumed(download)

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

    def _check_for_stall(self) -> None:
        """While a write blocks, the download gives up its turn, and later its buffers."""
        blocked_s = clock() - self._writing_since
        if blocked_s < _STALLED_AFTER_S:
            self._alarm.ring_by(self._writing_since + _STALLED_AFTER_S)
            return
        self._download.stalled = True
        self._queue.reschedule(self._download)
        if blocked_s < _RELEASE_AFTER_S:
            self._alarm.ring_by(self._writing_since + _RELEASE_AFTER_S)
        else:
            self._stalled.on_stalled(self._download)

    def _start_tracking(self) -> None:
        self._tracking = asyncio.create_task(self._track_sources())

    async def _track_sources(self) -> None:
        try:
            await self._sources.track()
        except DeliveryError as error:
            self._failure = error
            self._progress.set()
