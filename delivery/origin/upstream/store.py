"""The store of a server that has an upstream: each read is one ranged GET."""

import time
from http import HTTPStatus

import aiohttp

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.origin.store import (
    AbsentError,
    Opened,
    Purpose,
    StoreDownError,
    StoreError,
    Wanted,
)
from whittlecdn.delivery.origin.upstream import responses
from whittlecdn.delivery.origin.upstream.body import UpstreamBody
from whittlecdn.delivery.origin.upstream.client import UpstreamClient, release
from whittlecdn.delivery.origin.upstream.connection_limit import ConnectionLimit
from whittlecdn.delivery.semantics import parse_date
from whittlecdn.delivery.versions import Copy, short_digest
from whittlecdn.delivery.wire import Absence, FolderEntry

MAX_WHOLE_RESPONSES = 64
"""At once, of files that cannot be had in ranges. Each takes a connection of its own."""
LEAST_PAUSE_S = 1.0
MAX_PAUSES_S: dict[int, float] = {
    HTTPStatus.TOO_MANY_REQUESTS: 600.0,
    # It may be true of one path alone, which any client could then use to shut a mirror out.
    HTTPStatus.SERVICE_UNAVAILABLE: 30.0,
}
"""The answers after which an upstream is left alone for its Retry-After, and the most for each."""

_WHOLE_WAIT_S = 10.0
_ABSENCES: dict[int, Absence] = {
    HTTPStatus.NOT_FOUND: Absence.MISSING,
    HTTPStatus.GONE: Absence.MISSING,
    # S3 answers so for a missing key, unless the bucket may be listed.
    HTTPStatus.FORBIDDEN: Absence.FORBIDDEN,
}


class Upstream:
    """It keeps no file. The stamp of every response is made anew from the upstream's validators."""

    def __init__(self, client: UpstreamClient, connections: int) -> None:
        self.identity = short_digest(client.upstream)
        self._client = client
        self._for_ranges = ConnectionLimit(connections)
        self._for_whole_responses = ConnectionLimit(MAX_WHOLE_RESPONSES, _WHOLE_WAIT_S)
        self._paused_until, self._why_paused = 0.0, ""

    async def open(self, wanted: Wanted) -> Opened:
        is_whole = wanted.purpose is Purpose.WHOLE_RESPONSE
        limit = self._for_whole_responses if is_whole else self._for_ranges
        arrived_at, body = clock(), None
        while body is None:
            await limit.acquire(urgent=wanted.purpose is Purpose.GRANTED_PIECE)
            try:
                body = await self._try(wanted, limit, waited_s=clock() - arrived_at)
            finally:
                if body is None:
                    limit.release()
        return body

    def read_now(self, path: str, stamp: str, span: range) -> None:
        """It keeps nothing in memory."""

    async def digest(self, path: str, stamp: str, span: range | None) -> None:
        """Always None, since computing one would mean downloading the file."""

    async def entries(self, folder: str) -> list[FolderEntry]:
        """An upstream's own listing is served as its folder's index page."""
        raise AbsentError

    async def _try(self, wanted: Wanted, limit: ConnectionLimit, waited_s: float) -> Opened | None:
        """None if the upstream turns the request away for now."""
        if (left_s := self._paused_until - clock()) > 0:
            raise StoreDownError(self._why_paused, left_s)
        path, asked = wanted.path, wanted.range_header
        response = await self._client.get(path, asked)
        if asked and not responses.is_usable(response.status, response.headers):
            await release(response)
            asked, response = None, await self._client.get(path, None)
        try:
            if response.status not in MAX_PAUSES_S:
                copy = self._copy_in(response, path, asked)
                return UpstreamBody(copy, waited_s, path, response, limit)
        except Exception:
            await release(response)
            raise
        # Hosts that limit a client's connections answer so too, naming no time.
        if "Retry-After" in response.headers or not limit.lower():
            self._pause(response)
        await release(response)
        return None

    def _copy_in(self, response: aiohttp.ClientResponse, path: str, asked: str | None) -> Copy:
        status = response.status
        if status in _ABSENCES:
            raise AbsentError(_ABSENCES[status])
        if status == HTTPStatus.UNAUTHORIZED:
            raise StoreError("it answers 401; see --credentials-file")
        if status not in {HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT}:
            raise StoreError(f"it answers {status}")
        return responses.copy_of(self._client.upstream, path, asked, status, response.headers)

    def _pause(self, response: aiohttp.ClientResponse) -> None:
        told = response.headers.get("Retry-After", "")
        if told.isdecimal():
            pause_s = float(told)
        else:
            # By the upstream's own clock, in case ours differs.
            now = parse_date(response.headers.get("Date")) or time.time()
            pause_s = (parse_date(told) or now) - now
        self._paused_until = clock() + min(
            max(pause_s, LEAST_PAUSE_S), MAX_PAUSES_S[response.status]
        )
        self._why_paused = f"it answers {response.status}"
