"""One download's life: its bytes in order for the client, from whichever servers hold them."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import Self

from blake3 import blake3

from whittlecdn.agents.runtime.runner import clock
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.origin_client import Replicas, Survey
from whittlecdn.delivery.versions import Version

STRANDED_S = 10.0
"""How long a download waits for a server to come back, when none that holds its bytes answers."""

_WRITE_BYTES = 2**18
_STALLED_AFTER_S, _SHED_AFTER_S = 0.01, 1.0
_RESURVEY_S, _MOST_RESURVEYS_PER_S = 0.25, 500


class FullError(Exception):
    """The queue holds all the requests that it may."""


class ChangedError(Exception):
    """No server has the bytes that the download began with."""


class StrandedError(Exception):
    """The servers that had them do not answer."""


class Delivery:
    """Holds a place in the queue for the length of a `with` block."""

    def __init__(
        self, queue: Dispatcher, replicas: Replicas, path: str, version: Version, span: range
    ) -> None:
        self._queue = queue
        self._replicas = replicas
        self._version = version
        self._start = span.start
        self._download = Download(path, span.start, span.stop, version.sources, clock())
        self._news = asyncio.Event()
        self._failure: Exception | None = None
        self._sent_digest = blake3()
        """Of what has been handed over, for as long as the file's own digest is unknown."""

    def __enter__(self) -> Self:
        if not self._queue.admit(self._download, self._news):
            raise FullError
        self._watcher = asyncio.create_task(self._watch_sources())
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
                raise ChangedError
            download.stalled = False
            self._queue.review(download)
            self._news.clear()
            await self._news.wait()
        if self._version.copy.digest is None:
            self._sent_digest.update(data)
        return data

    @contextlib.contextmanager
    def waiting_for_client(self) -> Iterator[None]:
        """If the block takes long, the download stops taking service, and then memory."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def stall() -> None:
            nonlocal timer
            self._download.stalled = True
            self._queue.review(self._download)
            timer = loop.call_later(_SHED_AFTER_S, self._download.shed)

        began_at, timer = clock(), loop.call_later(_STALLED_AFTER_S, stall)
        try:
            yield
        finally:
            timer.cancel()
            self._download.waited_for_client(clock() - began_at)

    async def _watch_sources(self) -> None:
        """Take in servers that return, catch up, or turn out to hold the same bytes."""
        download, replicas, servers = self._download, self._replicas, self._queue.servers
        served_at = clock()
        while self._failure is None:
            await asyncio.sleep(max(_RESURVEY_S, len(self._queue) / _MOST_RESURVEYS_PER_S))
            usable = download.sources.keys() - replicas.unreachable
            if usable or download.stalled:
                served_at = clock()
            if download.stalled or (len(usable) == len(servers) and self._version.copy.digest):
                continue
            survey = await replicas.recent_survey(download.path) if usable else None
            survey = survey or await replicas.survey(download.path, servers)
            self._update_sources(survey)
            if not download.sources.keys() - replicas.unreachable:
                await self._do_without_sources(survey, clock() - served_at)
            self._queue.review(download)
        self._news.set()

    def _update_sources(self, survey: Survey) -> None:
        download = self._download
        self._version = self._version.among(survey.copies)
        unheard = {s: stamp for s, stamp in download.sources.items() if s not in survey.answered}
        download.sources = {**unheard, **self._version.sources}

    async def _do_without_sources(self, survey: Survey, waited_s: float) -> None:
        size, digest = self._version.copy.size, self._version.copy.digest
        unproven = digest and any(
            copy.size == size and copy.digest is None for copy in survey.copies.values()
        )
        # With nothing sent yet, the response can start over from whatever the others hold.
        if self._download.position == self._start or not (self._download.sources or unproven):
            self._failure = ChangedError()
        elif not (digest is None and await self._switch_copy(survey)) and waited_s > STRANDED_S:
            self._failure = StrandedError()

    async def _switch_copy(self, survey: Survey) -> bool:
        """Go on with another copy that starts with all that the client has had.

        This is for a server that dies before it has told the digest of a large new file. The
        response is then that other copy from first byte to last.
        """
        download = self._download
        if self._start or download.pieces_out:
            return False
        for server, copy in survey.copies.items():
            if copy.size != self._version.copy.size:
                continue
            former, download.sources = download.sources, {}
            download.forget_fetched()
            theirs = await self._replicas.digest_of_start(
                server, download.path, copy.stamp, download.position
            )
            if theirs == self._sent_digest.hexdigest():
                self._version = Version(copy, {}).among(survey.copies)
                download.sources = dict(self._version.sources)
                return True
            download.sources = former
        return False
