"""The gateway's HTTP requests to servers: fetching a byte range, and asking what copy each has."""

import asyncio
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import NamedTuple

import aiohttp
from cachetools import LRUCache

from whittlecdn.agents.agent import Log
from whittlecdn.agents.runtime.runner import clock
from whittlecdn.delivery import wire
from whittlecdn.delivery.gateway.piece_scheduler import Piece
from whittlecdn.delivery.session import address
from whittlecdn.delivery.versions import Copy

SHORT_TIMEOUT_S, LONG_TIMEOUT_S = 2.0, 30.0
"""How long a server has to answer when another holds the same bytes, and when none does."""
SURVEY_LIFE_S = 1.0

_MOST_SURVEYS = 10_000
_MOST_SURVEYS_AT_ONCE = 64
_DESCRIBE_TIMEOUT_S = 10.0
_WAIT_FOR_THE_REST_S = 0.5
_GONE = {HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED}
_FAULTS = aiohttp.ClientError, OSError, KeyError, ValueError


class Survey(NamedTuple):
    """What a file type's servers said of one path, in answer to a HEAD."""

    copies: dict[str, Copy]
    answered: set[str]
    """Includes the servers that have no such file."""
    taken_at: float


class Fetched(NamedTuple):
    """A piece that has arrived."""

    data: bytes
    round_trip_s: float
    """From the request to the response's headers, less the time that it waited at the server."""


class OriginClient:
    """Fetches pieces, caches surveys, and tracks which servers have stopped answering."""

    def __init__(self, session: aiohttp.ClientSession, urls: Mapping[str, str], log: Log) -> None:
        self.unreachable: set[str] = set()
        """Servers that failed a request, until they answer a survey. Their leases play no part."""
        self._session = session
        self._urls = urls
        self._log = log
        self._surveys = LRUCache[str, Survey](_MOST_SURVEYS)
        self._in_progress: dict[str, asyncio.Event] = {}
        self._survey_slots = asyncio.Semaphore(_MOST_SURVEYS_AT_ONCE)
        self._asking: set[asyncio.Task[None]] = set()
        self._retried: dict[str, asyncio.Task[None]] = {}

    async def recent_survey(self, path: str) -> Survey | None:
        """A cached survey, or the one in progress: many clients of one path then share a HEAD."""
        if in_progress := self._in_progress.get(path):
            await in_progress.wait()
        survey = self._surveys.get(path)
        return survey if survey and clock() < survey.taken_at + SURVEY_LIFE_S else None

    async def survey(self, path: str, servers: Sequence[str]) -> Survey:
        ended = self._in_progress.setdefault(path, asyncio.Event())
        try:
            async with self._survey_slots:
                survey = await self._ask_all(path, servers)
        finally:
            ended.set()
            if self._in_progress.get(path) is ended:
                del self._in_progress[path]
        self._surveys[path] = survey
        return survey

    async def fetch(self, piece: Piece) -> Fetched | HTTPStatus:
        """The piece; or 429 if refused, 412 if the copy has changed, 502 if the server failed."""
        download, server = piece.download, piece.server
        headers = {"Range": f"bytes={piece.start}-{piece.end - 1}", "If-Match": f'"{piece.stamp}"'}
        headers[wire.TRICKLE if piece.trickle else wire.PIECE] = "1"
        asked_at = clock()
        has_alternative = len(download.sources.keys() - self.unreachable) > 1
        try:
            async with (
                asyncio.timeout(SHORT_TIMEOUT_S if has_alternative else LONG_TIMEOUT_S),
                self._request("GET", server, download.path, headers) as response,
            ):
                if response.status in _GONE or response.status == HTTPStatus.TOO_MANY_REQUESTS:
                    await response.read()
                    if response.status not in _GONE:
                        return HTTPStatus.TOO_MANY_REQUESTS
                    self._surveys.pop(download.path, None)
                    return HTTPStatus.PRECONDITION_FAILED
                _check_piece(response, piece)
                round_trip_s = clock() - asked_at - float(response.headers[wire.WAITED])
                return Fetched(await response.read(), round_trip_s)
        except _FAULTS as error:
            self._mark_unreachable(server, error)
            return HTTPStatus.BAD_GATEWAY

    async def digest_of_start(self, server: str, path: str, stamp: str, size: int) -> str | None:
        """The digest of the first `size` bytes of that server's copy; None if it cannot tell."""
        headers = {"Range": f"bytes=0-{size - 1}", "If-Match": f'"{stamp}"'}
        try:
            async with (
                asyncio.timeout(LONG_TIMEOUT_S),
                self._request("HEAD", server, path, headers) as response,
            ):
                return response.headers.get(wire.DIGEST)
        except _FAULTS:
            return None

    async def _ask_all(self, path: str, servers: Sequence[str]) -> Survey:
        """Wait until one server has the file, then briefly for the rest. Late answers count too."""
        survey = Survey({}, set(), clock())
        asked = {server: self._ask(server, path, survey) for server in servers}
        healthy = {task for server, task in asked.items() if server not in self.unreachable}
        pending = healthy or set(asked.values())
        while pending and not survey.copies:
            _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        if pending:
            await asyncio.wait(pending, timeout=_WAIT_FOR_THE_REST_S)
        return survey

    def _ask(self, server: str, path: str, survey: Survey) -> asyncio.Task[None]:
        retry = self._retried.get(server)
        if server in self.unreachable and retry and not retry.done():
            return retry
        task = asyncio.create_task(self._describe(server, path, survey))
        self._asking.add(task)
        task.add_done_callback(self._asking.discard)
        if server in self.unreachable:
            self._retried[server] = task
        return task

    async def _describe(self, server: str, path: str, survey: Survey) -> None:
        try:
            async with (
                asyncio.timeout(_DESCRIBE_TIMEOUT_S),
                self._request("HEAD", server, path, {}) as response,
            ):
                if response.status == HTTPStatus.OK:
                    survey.copies[server] = _copy(response.headers)
                elif response.status != HTTPStatus.NOT_FOUND:
                    raise ValueError(f"it answered {response.status}")
        except _FAULTS as error:
            self._mark_unreachable(server, error)
            return
        survey.answered.add(server)
        if server in self.unreachable:
            self.unreachable.remove(server)
            self._log.info("server answers again", server=server)

    def _request(
        self, method: str, server: str, path: str, headers: Mapping[str, str]
    ) -> "aiohttp.client._RequestContextManager":
        url = address(self._urls[server], path)
        return self._session.request(method, url, headers=headers, allow_redirects=False)

    def _mark_unreachable(self, server: str, error: Exception) -> None:
        if server not in self.unreachable:
            self.unreachable.add(server)
            why = str(error) or "no answer in time"
            self._log.warning("server fails", server=server, url=self._urls[server], why=why)


def _copy(headers: Mapping[str, str]) -> Copy:
    if wire.MODIFIED not in headers:
        raise ValueError("it is not a whittlecdn server")
    size, modified_ns = int(headers["Content-Length"]), int(headers[wire.MODIFIED])
    return Copy(size, modified_ns, headers["ETag"].strip('"'), headers.get(wire.DIGEST))


def _check_piece(response: aiohttp.ClientResponse, piece: Piece) -> None:
    if (
        response.status != HTTPStatus.PARTIAL_CONTENT
        or response.content_length != piece.end - piece.start
        or response.headers.get("ETag") != f'"{piece.stamp}"'
        or not response.headers.get("Content-Range", "").startswith(f"bytes {piece.start}-")
    ):
        raise ValueError(f"it answered {response.status}, and not with the bytes asked for")
