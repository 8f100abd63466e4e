"""A queue's requests to servers, and what each way of failing says of a server."""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from http import HTTPStatus
from typing import Any, TypeVar

from whittlecdn.agents.runtime.tasks import cancel_all, clock
from whittlecdn.delivery.contract import wire
from whittlecdn.delivery.contract.reply import Bytes, CutShortError, Replier, Reply
from whittlecdn.delivery.contract.versions import BLAKE3, Copy
from whittlecdn.delivery.http.semantics import range_header
from whittlecdn.delivery.http.timeouts import TimeLimit, Timeouts
from whittlecdn.delivery.servers.link import Answer, Described, OriginError, ServerLink

T = TypeVar("T")

LONG_TIMEOUT_S = 30.0
FIRST_BYTES_S = 2.0
"""A lookup makes do with the bytes that come in this time."""
MAX_LOOKUPS = 64
"""At once, for each server, so that one that hangs holds up no other."""

# The ways of asking for a copy's description.
WITH_DIGEST: Mapping[str, str] = {}
BARE = {wire.SURVEY: "1"}
WITH_BYTES = BARE | range_header(range(wire.FIRST_BYTES))

_OnLarge = Callable[[Copy], None]
_FAILURES = CutShortError, OSError, KeyError, ValueError


class OriginClient:
    """Except for `describe`, its requests raise `OriginError`."""

    def __init__(
        self,
        server_at: Callable[[str], Replier],
        links: Mapping[str, ServerLink],
        own_headers: Callable[[str], dict[str, str]],
    ) -> None:
        """`server_at(url)` is a `RemoteServer`, or under `serve` the `OriginResponder` itself."""
        self.links = links
        self.timeouts = Timeouts()
        self._turns = itertools.count()
        self._slots = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(MAX_LOOKUPS))
        self._own_headers, self._server_at = own_headers, server_at
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, requests: Coroutine[None, None, T]) -> asyncio.Task[T]:
        """A task that may outlive the client that it began for, but ends with `close`."""
        self._tasks.add(task := asyncio.create_task(requests))
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        await cancel_all(self._tasks)

    async def describe(
        self, link: ServerLink, path: str, how: Mapping[str, str], on_large: _OnLarge | None = None
    ) -> Answer:
        """`how` is one of the three above. It tells of a large file before its bytes are in."""
        try:
            async with self._slots[link.name]:
                return await self._describe(link, path, how, on_large)
        except OriginError as error:
            return error.with_traceback(None)

    def read_now(
        self, queue: str, path: str, sources: Mapping[str, str], span: range
    ) -> bytearray | None:
        """From any of the sources that can give these bytes without a wait. They take turns."""
        servers, turn = list(sources), next(self._turns)
        for number in range(len(servers)):
            link = self.links[servers[(turn + number) % len(servers)]]
            if data := self._server_at(link.url).read_now(queue, path, sources[link.name], span):
                link.estimate.received += len(data)
                return data
        return None

    async def digest_of_start(
        self, link: ServerLink, path: str, stamp: str, size: int
    ) -> str | None:
        """The digest of the first `size` bytes of that server's copy; None if it cannot tell."""
        headers = range_header(range(size)) | if_match(stamp)
        async with self.request("HEAD", link, path, headers, LONG_TIMEOUT_S) as reply:
            return reply.copy.digests.get(BLAKE3) if reply.copy else None

    async def entries(self, link: ServerLink, folder: str) -> bytes | None:
        """A folder's entries as JSON; None if the server has no such folder."""
        async with self.request("GET", link, folder, {wire.LIST: "1"}, LONG_TIMEOUT_S) as reply:
            if reply.status != HTTPStatus.OK or wire.STORE not in reply.headers:
                return None
            return await self._read_all(reply)

    async def block(self, link: ServerLink, path: str, stamp: str, span: range) -> bytes | None:
        """Up to `FIRST_BYTES` of that server's copy, with no grant; None if it is gone."""
        headers = BARE | range_header(span) | if_match(stamp)
        async with self.request("GET", link, path, headers, LONG_TIMEOUT_S) as reply:
            is_range = reply.status == HTTPStatus.PARTIAL_CONTENT
            return await self._read_all(reply) if is_range else None

    def request(
        self, method: str, link: ServerLink, path: str, headers: Mapping[str, str], timeout_s: float
    ) -> "_Exchange":
        """For `async with`. A failure while the block reads the reply counts as the server's."""
        asked = {**headers, **self._own_headers(path)}
        replying = self._server_at(link.url).request(method, path, asked)
        return _Exchange(replying, link, path, TimeLimit(self.timeouts, timeout_s))

    async def read(self, reply: Reply, timeout_s: float) -> Bytes:
        """As `Reply.read`, or `TimeoutError`."""
        if reply.data or not reply.rest:
            return await reply.read()
        with TimeLimit(self.timeouts, timeout_s):
            return await reply.read()

    async def _read_all(self, reply: Reply) -> bytes:
        body = bytearray()
        while data := await self.read(reply, LONG_TIMEOUT_S):
            body += data
        return bytes(body)

    async def _describe(
        self, link: ServerLink, path: str, how: Mapping[str, str], on_large: _OnLarge | None
    ) -> Answer:
        method, asked_at = "GET" if how is WITH_BYTES else "HEAD", clock()
        async with self.request(method, link, path, how, link.profile.lookup_timeout_s) as reply:
            if reply.status == HTTPStatus.NOT_FOUND:
                link.on_answer(clock())
                return wire.Absence(reply.headers.get(wire.ABSENT, wire.Absence.MISSING))
            copy, waited_s = _described_copy(reply), float(reply.headers.get(wire.WAITED, 0))
            link.on_answer(clock())
            if how is not WITH_DIGEST:
                link.estimate.time_round_trip(clock() - asked_at - waited_s, asked_at)
            if method == "HEAD" or int(reply.headers.get("Content-Length", 0)) > wire.FIRST_BYTES:
                return Described(copy)
            if on_large and reply.rest and (copy.size or 0) > wire.FIRST_BYTES:
                on_large(copy)
            return await self._with_first_bytes(copy, reply, link, path)

    async def _with_first_bytes(
        self, copy: Copy, reply: Reply, link: ServerLink, path: str
    ) -> Described:
        estimate, data, has_ended = link.estimate, bytearray(), False
        began_at, received = clock(), estimate.received
        try:
            while len(data) <= wire.FIRST_BYTES and not has_ended:
                chunk = await self.read(reply, max(began_at + FIRST_BYTES_S - clock(), 0))
                data += chunk
                estimate.received += len(chunk)
                has_ended = not (chunk and reply.rest)
        except (CutShortError, OSError) as error:
            link.back_off(clock())
            if isinstance(error, TimeoutError):
                link.warn("not waiting for a server", "it sends too slowly", clock(), path=path)
                estimate.move_to((estimate.received - received) / FIRST_BYTES_S)
            else:
                link.on_error(path, _cause_of(error, has_begun=True), clock())
        # A body of no stated length that ends just where the range does may be only that range.
        if len(data) == copy.size or (has_ended and not copy.size and len(data) < wire.FIRST_BYTES):
            return Described(copy.with_content(data), bytes(data))
        # Part of a body of unknown length is of no use, since the rest cannot be asked for.
        return Described(copy, b"" if copy.size is None else bytes(data))


class _Exchange:
    """One request, from its sending until its reply is closed. It turns failures into ours."""

    def __init__(
        self, replying: Awaitable[Reply], link: ServerLink, path: str, limit: TimeLimit
    ) -> None:
        self._replying, self._link, self._path, self._limit = replying, link, path, limit
        self._halfway_at = clock() + limit.seconds / 2

    async def __aenter__(self) -> Reply:
        try:
            with self._limit:
                self._reply = reply = await self._replying
            self._link.store = reply.headers.get(wire.STORE, self._link.store)
            if reply.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
                raise self._reported(reply)
        except _FAILURES as error:
            raise self._failed(error, has_begun=False) from None
        return reply

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._reply.rest:
            await self._reply.close()
        if isinstance(error, _FAILURES):
            raise self._failed(error, has_begun=True) from None

    def _reported(self, reply: Reply) -> OriginError:
        why = reply.headers.get(wire.FAULT, f"it answers {reply.status}")
        if reply.status == HTTPStatus.BAD_GATEWAY and wire.FAULT in reply.headers:
            self._link.on_error(self._path, why, clock())
            return OriginError(why, is_for_path=True)
        self._link.on_down(why, clock(), float(reply.headers.get(wire.PAUSE, 0)))
        return OriginError(why)

    def _failed(self, error: Exception, *, has_begun: bool) -> OriginError:
        link, why = self._link, _cause_of(error, has_begun=has_begun)
        # One that has answered meanwhile is only busy, or has trouble with this request.
        is_busy = has_begun or link.estimate.heard_at > self._halfway_at
        if isinstance(error, CutShortError) or (isinstance(error, TimeoutError) and is_busy):
            link.on_error(self._path, why, clock())
        else:
            link.on_down(why, clock())
        return OriginError(why)


def if_match(stamp: str) -> dict[str, str]:
    return {"If-Match": f'"{stamp}"'} if stamp else {}


def _described_copy(reply: Reply) -> Copy:
    if reply.copy:
        return reply.copy
    if reply.status != HTTPStatus.OK:
        raise ValueError(f"it answers {reply.status}")
    raise ValueError("it is not a whittlecdn server; a web server goes under `upstream`")


def _cause_of(error: Exception, *, has_begun: bool) -> str:
    if isinstance(error, TimeoutError):
        return "it stalls within a body" if has_begun else "it does not answer in time"
    return "it cuts a body short" if isinstance(error, CutShortError) else str(error)
