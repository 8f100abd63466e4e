"""The body of one response: its bytes in order, from whichever servers hold that content."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import Self

from blake3 import blake3

from whittlecdn.agents.runtime.runner import clock
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.origin_client import OriginClient, Survey
from whittlecdn.delivery.versions import Version

SERVER_WAIT_S = 10.0
"""How long a download waits for a server to come back, when none that holds its bytes answers."""

_WRITE_BYTES = 2**18
_STALLED_AFTER_S, _RELEASE_AFTER_S = 0.01, 1.0
_RESURVEY_S, _MOST_RESURVEYS_PER_S = 0.25, 500


class QueueFullError(Exception):
    """The queue holds all the requests that it may."""


class VersionLostError(Exception):
    """No server still has the content that the download began with."""


class NoServerError(Exception):
    """The servers that have the content do not answer."""


class ResponseBody:
    """Holds a place in the queue for the length of a `with` block, and yields the bytes.

    Meanwhile it keeps the list of servers that can supply them up to date.
    """

    def __init__(
        self, queue: Dispatcher, origins: OriginClient, path: str, version: Version, span: range
    ) -> None:
        self._queue = queue
        self._origins = origins
        self._version = version
        self._start = span.start
        self._download = Download(path, span.start, span.stop, version.sources, clock())
        self._progress = asyncio.Event()
        self._failure: Exception | None = None
        self._sent_digest = blake3()
        """Of the bytes sent so far. It is kept only while the file's own digest is unknown."""

    def __enter__(self) -> Self:
        if not self._queue.admit(self._download, self._progress):
            raise QueueFullError
        self._watcher = asyncio.create_task(self._refresh_sources())
        return self

    def __exit__(self, *_: object) -> None:
        self._watcher.cancel()
        self._queue.leave(self._download)

    @property
    def finished(self) -> bool:
        return self._download.position == self._download.end

    async def next_bytes(self) -> bytes:
        download = self._download
        while (data := download.take(_WRITE_BYTES)) is None:
            if self._failure:
                raise self._failure
            if not download.sources and download.position == self._start:
                raise VersionLostError
            download.stalled = False
            self._queue.reschedule(download)
            self._progress.clear()
            await self._progress.wait()
        if self._version.copy.digest is None:
            self._sent_digest.update(data)
        return data

    @contextlib.contextmanager
    def waiting_for_client(self) -> Iterator[None]:
        """Wrap a write. If it blocks, the download gives up its turn, and later its buffers."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def stall() -> None:
            nonlocal timer
            self._download.stalled = True
            self._queue.reschedule(self._download)
            timer = loop.call_later(_RELEASE_AFTER_S, self._download.release_buffers)

        began_at, timer = clock(), loop.call_later(_STALLED_AFTER_S, stall)
        try:
            yield
        finally:
            timer.cancel()
            self._download.waited_for_client(clock() - began_at)

    async def _refresh_sources(self) -> None:
        """Add servers that come back, receive the file, or turn out to hold the same bytes."""
        download, origins, servers = self._download, self._origins, self._queue.servers
        served_at = clock()
        while self._failure is None:
            await asyncio.sleep(max(_RESURVEY_S, len(self._queue) / _MOST_RESURVEYS_PER_S))
            usable = download.sources.keys() - origins.unreachable
            if usable or download.stalled:
                served_at = clock()
            if download.stalled or (len(usable) == len(servers) and self._version.copy.digest):
                continue
            survey = await origins.recent_survey(download.path) if usable else None
            survey = survey or await origins.survey(download.path, servers)
            self._update_sources(survey)
            if not download.sources.keys() - origins.unreachable:
                await self._recover_or_fail(survey, clock() - served_at)
            self._queue.reschedule(download)
        self._progress.set()

    def _update_sources(self, survey: Survey) -> None:
        download = self._download
        self._version = self._version.with_sources_from(survey.copies)
        silent = {s: stamp for s, stamp in download.sources.items() if s not in survey.answered}
        download.sources = {**silent, **self._version.sources}

    async def _recover_or_fail(self, survey: Survey, waited_s: float) -> None:
        """No source is reachable: fail, switch to another copy, or wait for the next survey."""
        size, digest = self._version.copy.size, self._version.copy.digest
        may_match = digest and any(
            copy.size == size and copy.digest is None for copy in survey.copies.values()
        )
        # With nothing sent yet, the response can start over from whatever the others hold.
        if self._download.position == self._start or not (self._download.sources or may_match):
            self._failure = VersionLostError()
        elif not (digest is None and await self._switch_copy(survey)) and waited_s > SERVER_WAIT_S:
            self._failure = NoServerError()

    async def _switch_copy(self, survey: Survey) -> bool:
        """Go on with another copy that starts with all that the client has had.

        This is for a server that dies before it has told the digest of a large new file. The
        response is then that other copy from first byte to last.
        """
        download = self._download
        if self._start or download.pieces_in_flight:
            return False
        for server, copy in survey.copies.items():
            if copy.size != self._version.copy.size:
                continue
            former, download.sources = download.sources, {}
            download.forget_fetched()
            theirs = await self._origins.digest_of_start(
                server, download.path, copy.stamp, download.position
            )
            if theirs == self._sent_digest.hexdigest():
                self._version = Version(copy, {}).with_sources_from(survey.copies)
                download.sources = dict(self._version.sources)
                return True
            download.sources = former
        return False
