"""A queue process's requests to servers: what copy each has of a path, and pieces of it."""

import asyncio
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import NamedTuple

import aiohttp
from cachetools import LRUCache
from yarl import URL

from whittlecdn.agents.agent import Log
from whittlecdn.agents.runtime.runner import clock
from whittlecdn.delivery import wire
from whittlecdn.delivery.gateway.piece_scheduler import Piece
from whittlecdn.delivery.listener import KEEPALIVE_S
from whittlecdn.delivery.versions import Copy

IMPATIENT_S, PATIENT_S = 2.0, 30.0
"""How long a server has to answer when another could stand in, and when none could."""
SURVEY_LIFE_S = 1.0

_MOST_SURVEYS = 10_000
_MOST_SURVEYS_AT_ONCE = 64
_DESCRIBE_TIMEOUT_S = 10.0
_WAIT_FOR_THE_REST_S = 0.5
_GONE = {HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED}
_FAULTS = aiohttp.ClientError, OSError, KeyError, ValueError


def client_session() -> aiohttp.ClientSession:
    """Bodies pass untouched, and the caller sets the limits."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEPALIVE_S / 2),
        timeout=aiohttp.ClientTimeout(),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=["Accept", "Accept-Encoding", "User-Agent"],
        auto_decompress=False,
    )


def address(base: str, path: str) -> URL:
    return URL(base + wire.encode_path(path), encoded=True)


class Survey(NamedTuple):
    copies: dict[str, Copy]
    answered: set[str]
    """Includes the servers that have no such file."""
    taken_at: float


class Fetched(NamedTuple):
    data: bytes
    round_trip_s: float
    """Until its first bytes came, less its wait at the server."""


class Replicas:
    def __init__(self, session: aiohttp.ClientSession, urls: Mapping[str, str], log: Log) -> None:
        self.unreachable: set[str] = set()
        """Servers that have failed, until they answer a survey. The broker has no say in this."""
        self._session = session
        self._urls = urls
        self._log = log
        self._surveys = LRUCache[str, Survey](_MOST_SURVEYS)
        self._under_way: dict[str, asyncio.Event] = {}
        self._turns = asyncio.Semaphore(_MOST_SURVEYS_AT_ONCE)
        self._asking: set[asyncio.Task[None]] = set()
        self._retried: dict[str, asyncio.Task[None]] = {}

    async def recent_survey(self, path: str) -> Survey | None:
        """It waits for one that is under way, so that a crowd costs the servers one question."""
        if under_way := self._under_way.get(path):
            await under_way.wait()
        survey = self._surveys.get(path)
        return survey if survey and clock() < survey.taken_at + SURVEY_LIFE_S else None

    async def survey(self, path: str, servers: Sequence[str]) -> Survey:
        ended = self._under_way.setdefault(path, asyncio.Event())
        try:
            async with self._turns:
                survey = await self._ask_all(path, servers)
        finally:
            ended.set()
            if self._under_way.get(path) is ended:
                del self._under_way[path]
        self._surveys[path] = survey
        return survey

    async def fetch(self, piece: Piece) -> Fetched | HTTPStatus:
        """The piece; or 429 if refused, 412 if the copy has changed, 502 if the server failed."""
        download, server = piece.download, piece.server
        headers = {"Range": f"bytes={piece.start}-{piece.end - 1}", "If-Match": f'"{piece.stamp}"'}
        headers[wire.SIP if piece.sip else wire.PIECE] = "1"
        asked_at = clock()
        has_stand_in = len(download.sources.keys() - self.unreachable) > 1
        try:
            async with (
                asyncio.timeout(IMPATIENT_S if has_stand_in else PATIENT_S),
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
            self._lose(server, error)
            return HTTPStatus.BAD_GATEWAY

    async def digest_of_start(self, server: str, path: str, stamp: str, size: int) -> str | None:
        headers = {"Range": f"bytes=0-{size - 1}", "If-Match": f'"{stamp}"'}
        try:
            async with (
                asyncio.timeout(PATIENT_S),
                self._request("HEAD", server, path, headers) as response,
            ):
                return response.headers.get(wire.DIGEST)
        except _FAULTS:
            return None

    async def _ask_all(self, path: str, servers: Sequence[str]) -> Survey:
        """Wait long only until one has the file. Late answers are still entered."""
        survey = Survey({}, set(), clock())
        asked = {server: self._ask(server, path, survey) for server in servers}
        sound = {task for server, task in asked.items() if server not in self.unreachable}
        pending = sound or set(asked.values())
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
            self._lose(server, error)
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

    def _lose(self, server: str, error: Exception) -> None:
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
