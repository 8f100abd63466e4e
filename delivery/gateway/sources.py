"""Keeping up to date the servers that a download may fetch from, and deciding when to give up."""

import asyncio
import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NoReturn

from blake3 import blake3

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.gateway.comparisons import Comparisons
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.errors import NoServerError, VersionLostError
from whittlecdn.delivery.gateway.origin_client import OriginClient, OriginError
from whittlecdn.delivery.gateway.survey import Survey
from whittlecdn.delivery.gateway.surveyor import Surveyor
from whittlecdn.delivery.gateway.validators import ValidatorRegistry
from whittlecdn.delivery.reply import Bytes
from whittlecdn.delivery.versions import Copy, Evidence, Version, agree

SERVER_WAIT_S = 10.0
"""How long a download goes on trying, when every server that holds its bytes fails."""
MAX_PAUSE_S = 60.0
"""It also waits out an upstream's `Retry-After` of up to this long."""

_FIRST_INTERVAL_S, _TROUBLED_INTERVAL_S, _LONGEST_INTERVAL_S = 0.05, 0.25, 2.0
_MOST_REFRESHES_PER_S = 500


class Replicas(NamedTuple):
    """A process's means of finding out which servers hold what."""

    origins: OriginClient
    surveyor: Surveyor
    registry: ValidatorRegistry
    comparisons: Comparisons


class SourceTracker:
    """Adds servers that come back, receive the file, or turn out to hold the same bytes.

    Only a failed piece removes one. A server whose file was replaced may still have the old open.
    """

    def __init__(
        self, download: Download, version: Version, queue: Dispatcher, replicas: Replicas
    ) -> None:
        self.download = download
        self.version = version
        self._queue = queue
        self._replicas = replicas
        self._links = replicas.origins.links
        is_from_start = len(download.spans) == 1 and download.spans[0].start == 0
        may_switch = is_from_start and version.evidence is Evidence.DIGEST and not version.digests
        self._sent_digest = blake3() if may_switch else None
        """Of the bytes sent so far; see `_switch_copy`."""

    def on_sent(self, data: Bytes) -> None:
        if self._sent_digest:
            self._sent_digest.update(data)

    @contextlib.contextmanager
    def listening_to(self, survey: Survey) -> Iterator[None]:
        """Servers that have yet to answer it join the download as they do."""

        def adopt() -> None:
            self._adopt(self.version.updated(survey.copies), survey)
            self._queue.reschedule(self.download)

        survey.listeners.add(adopt)
        try:
            yield
        finally:
            survey.listeners.remove(adopt)

    async def track(self) -> NoReturn:
        """Raises once the download cannot go on."""
        download, queue = self.download, self._queue
        while True:
            interval_s = _TROUBLED_INTERVAL_S
            if download.stalled or not (download.unrequested or download.pieces_in_flight):
                download.failing_since = None
            elif any(s not in download.sources or self._links[s].is_down for s in queue.servers):
                await self._refresh()
                if self._sources_up:
                    age_s = clock() - download.arrived_at
                    interval_s = min(max(age_s / 2, _FIRST_INTERVAL_S), _LONGEST_INTERVAL_S)
            # Merely waiting its turn after one failure must not count against a download.
            if download.failing_since is not None and download.failed_at > self._deadline():
                raise NoServerError
            await asyncio.sleep(self.spaced(interval_s))

    def spaced(self, interval_s: float = _FIRST_INTERVAL_S) -> float:
        """The time until the next look, which is longer in a crowd."""
        return max(interval_s, len(self._queue) / _MOST_REFRESHES_PER_S)

    @property
    def _sources_up(self) -> int:
        return sum(not self._links[server].is_down for server in self.download.sources)

    def _deadline(self) -> float:
        download = self.download
        assert download.failing_since is not None
        since = download.failing_since
        pauses = (self._links[server].paused_until for server in download.sources)
        return max([since, *(at for at in pauses if at < since + MAX_PAUSE_S)]) + SERVER_WAIT_S

    async def _refresh(self) -> None:
        download, queue, surveyor = self.download, self._queue, self._replicas.surveyor
        if survey := surveyor.cached(download.path):
            await surveyor.complete(survey)
        else:
            survey = await surveyor.survey(download.path, queue.servers)
        self._adopt(self.version.updated(survey.copies), survey)
        self._replicas.comparisons.begin(download.path, self.version, self._learn_digests)
        if not self._sources_up:
            await self._recover_or_fail(survey)
        queue.reschedule(download)

    def _learn_digests(self, copies: Mapping[str, Copy]) -> None:
        """No survey would tell it the digest of a source that a reload took from its queue."""
        self.version = self.version.updated(copies)

    def _adopt(self, version: Version, survey: Survey) -> None:
        self.version = version
        if version.digests:
            self._sent_digest = None
        self.download.sources |= {
            server: stamp
            for server, stamp in version.sources.items()
            if server in survey.copies and survey.copies[server].stamp == stamp
        }

    async def _recover_or_fail(self, survey: Survey) -> None:
        """No source is up: fail, switch to another copy, or wait for the next survey."""
        download, version = self.download, self.version
        download.on_failure(clock())
        # With nothing sent yet, the response can start over from whatever the others hold.
        if not download.position:
            raise VersionLostError
        if await self._switch_copy(survey):
            return
        if any(not self._links[server].is_down for server in version.whole_only):
            raise NoServerError
        may_return = download.sources or not survey.faults.keys().isdisjoint(version.holders)
        if not (may_return or download.pieces_in_flight or (version.undecided and version.digests)):
            raise VersionLostError

    async def _switch_copy(self, survey: Survey) -> bool:
        """Go on with another copy that starts with all that the client has had.

        This is for a file that is touched, or whose server dies, before its digest is known. The
        response is then that other copy from first byte to last.
        """
        download = self.download
        if not self._sent_digest or download.pieces_in_flight:
            return False
        alike = {copy.stamp: (server, copy) for server, copy in self.version.undecided.items()}
        for server, copy in alike.values():
            if self._links[server].is_down or not agree(copy.facts, self.version.facts):
                continue
            former, download.sources = download.sources, {}
            download.forget_fetched()
            with contextlib.suppress(OriginError):
                theirs = await self._replicas.origins.digest_of_start(
                    self._links[server], download.path, copy.stamp, download.position
                )
                if theirs == self._sent_digest.hexdigest():
                    download.failing_since = None
                    self._adopt(Version.of(copy, survey.copies, Evidence.DIGEST), survey)
                    return True
            download.sources = former
        return False
