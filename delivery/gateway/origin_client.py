"""The gateway's requests to servers, and what each way of failing says of a server."""

import itertools
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple, Protocol

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery import wire
from whittlecdn.delivery.gateway.piece import Ending, Piece
from whittlecdn.delivery.gateway.server_link import ServerLink
from whittlecdn.delivery.reply import Bytes, CutShortError, Replier, Reply
from whittlecdn.delivery.semantics import range_header
from whittlecdn.delivery.timeouts import TimeLimit, Timeouts
from whittlecdn.delivery.versions import BLAKE3, Copy

SHORT_TIMEOUT_S, TIMEOUT_S, LONG_TIMEOUT_S = 2.0, 10.0, 30.0
"""How long a server may be silent. A directory gets the shortest while another holds the bytes."""
STALL_S = 3.0
"""How long an upstream may be silent within a range. Asking again for the rest loses nothing."""

_FIRST_BYTES = range_header(range(wire.FIRST_BYTES))
_FAILURES = CutShortError, OSError, KeyError, ValueError
_GONE = {HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED}


class OriginError(Exception):
    """A request to a server failed, and its link has been told. The message says how."""

    def __init__(self, why: str, ending: Ending = Ending.BROKEN) -> None:
        super().__init__(why)
        self.ending = ending


class Described(NamedTuple):
    """A server's copy, and as much of its start as was fetched."""

    copy: Copy
    first_bytes: bytes = b""


class PieceReceiver(Protocol):
    """It is told of a piece as that arrives."""

    def answered(self, piece: Piece, waited_s: float) -> None: ...

    def received(self, piece: Piece, data: Bytes) -> None: ...


class OriginClient:
    """Except for `fetch`, its requests raise `OriginError`."""

    def __init__(
        self,
        server_at: Callable[[str], Replier],
        links: Mapping[str, ServerLink],
        own_headers: Callable[[str], dict[str, str]],
    ) -> None:
        """`server_at(url)` reaches a server, and `own_headers(path)` tell it who is asking."""
        self.links = links
        self._turns = itertools.count()
        self.timeouts = Timeouts()
        self._own_headers = own_headers
        self._server_at = server_at

    async def fetch(self, piece: Piece, receiver: PieceReceiver) -> Ending:
        download, link = piece.download, self.links[piece.server]
        span = download.in_file(piece.start, piece.end)
        headers = range_header(span) | if_match(piece.stamp)
        headers[wire.TRICKLE if piece.is_trickle else wire.PIECE] = "1"
        # The first piece must come from the file that is there now, since surveys are cached.
        if piece.start:
            headers[wire.CONTINUE] = "1"
        has_other = sum(not self.links[server].is_down for server in download.sources) > 1
        timeout_s = SHORT_TIMEOUT_S if has_other else LONG_TIMEOUT_S
        read_timeout_s = STALL_S if link.is_upstream else timeout_s
        try:
            async with self.request(
                "GET", link, download.path, headers, TIMEOUT_S if link.is_upstream else timeout_s
            ) as reply:
                if reply.status == HTTPStatus.TOO_MANY_REQUESTS:
                    return Ending.REFUSED
                if reply.status in _GONE:
                    if piece.start:
                        link.on_error(download.path, "its file has changed or gone", clock())
                    return Ending.CHANGED
                if not _is_piece(reply, piece.stamp, span):
                    link.on_error(download.path, "it does not send the range asked for", clock())
                    return Ending.UNAVAILABLE
                receiver.answered(piece, float(reply.headers[wire.WAITED]))
                while piece.left:
                    if not (data := await self.read(reply, read_timeout_s)):
                        raise CutShortError
                    receiver.received(piece, data)
        except OriginError as error:
            return error.ending
        return Ending.COMPLETE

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

    async def describe(
        self, link: ServerLink, path: str, *, with_bytes: bool = False, with_digest: bool = False
    ) -> Described | wire.Absence:
        headers = (_FIRST_BYTES if with_bytes else {}) | ({} if with_digest else {wire.SURVEY: "1"})
        method, asked_at = "GET" if with_bytes else "HEAD", clock()
        timeout_s = LONG_TIMEOUT_S if link.is_upstream else TIMEOUT_S
        async with self.request(method, link, path, headers, timeout_s) as reply:
            link.store = reply.headers.get(wire.STORE, link.store)
            if reply.status == HTTPStatus.NOT_FOUND:
                link.on_answer(clock())
                return wire.Absence(reply.headers.get(wire.ABSENT, wire.Absence.MISSING))
            copy = described_copy(reply)
            link.on_answer(clock())
            if not with_digest:
                waited_s = float(reply.headers.get(wire.WAITED, 0))
                link.estimate.time_round_trip(clock() - asked_at - waited_s, asked_at)
            if with_bytes and int(reply.headers.get("Content-Length", 0)) <= wire.FIRST_BYTES:
                return await self._with_first_bytes(copy, reply, link, path)
            return Described(copy)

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
            link.store = reply.headers.get(wire.STORE, link.store)
            if reply.status != HTTPStatus.OK or wire.STORE not in reply.headers:
                return None
            body = bytearray()
            while data := await self.read(reply, LONG_TIMEOUT_S):
                body += data
            return bytes(body)

    def request(
        self, method: str, link: ServerLink, path: str, headers: Mapping[str, str], timeout_s: float
    ) -> "_Exchange":
        """For `async with`. A failure while the block reads the reply counts as the server's."""
        asked = {**headers, **self._own_headers(path)}
        replying = self._server_at(link.url).request(method, path, asked)
        return _Exchange(replying, link, path, self.timeouts, timeout_s)

    async def read(self, reply: Reply, timeout_s: float) -> Bytes:
        """As `Reply.read`, or `TimeoutError`."""
        if reply.data or not reply.rest:
            return await reply.read()
        with TimeLimit(self.timeouts, timeout_s):
            return await reply.read()

    async def _with_first_bytes(
        self, copy: Copy, reply: Reply, link: ServerLink, path: str
    ) -> Described:
        data, is_whole = bytearray(reply.data), not reply.rest
        reply.data = b""
        try:
            while len(data) <= wire.FIRST_BYTES and not is_whole:
                chunk = await self.read(reply, STALL_S)
                data += chunk
                is_whole = not chunk
        except (CutShortError, OSError) as error:
            link.on_error(path, cause_of(error, has_begun=True), clock())
            link.back_off(clock())
        link.estimate.received += len(data)
        if is_whole and copy.size in {None, len(data)}:
            return Described(copy.with_content(data), bytes(data))
        # Part of a body of unknown length is of no use, since the rest cannot be asked for.
        return Described(copy, b"" if copy.size is None else bytes(data))


class _Exchange:
    """One request, from its sending until its reply is closed. It turns failures into ours."""

    def __init__(
        self,
        replying: Awaitable[Reply],
        link: ServerLink,
        path: str,
        timeouts: Timeouts,
        timeout_s: float,
    ) -> None:
        self._replying = replying
        self._link = link
        self._path = path
        self._limit = TimeLimit(timeouts, timeout_s)
        self._halfway_at = clock() + timeout_s / 2

    async def __aenter__(self) -> Reply:
        try:
            with self._limit:
                self._reply = reply = await self._replying
            if reply.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
                raise _reported_fault(self._link, self._path, reply)
        except _FAILURES as error:
            raise self._failed(error, has_begun=False) from None
        return reply

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._reply.rest:
            await self._reply.close()
        if isinstance(error, _FAILURES):
            raise self._failed(error, has_begun=True) from None

    def _failed(self, error: Exception, *, has_begun: bool) -> OriginError:
        link, why = self._link, cause_of(error, has_begun=has_begun)
        # One that has answered meanwhile is only busy, or has trouble with this request.
        is_busy = has_begun or link.estimate.heard_at > self._halfway_at
        if isinstance(error, CutShortError) or (isinstance(error, TimeoutError) and is_busy):
            link.on_error(self._path, why, clock())
        else:
            link.on_down(why, clock())
        return OriginError(why)


def if_match(stamp: str) -> dict[str, str]:
    return {"If-Match": f'"{stamp}"'}


def described_copy(reply: Reply) -> Copy:
    if reply.copy:
        return reply.copy
    if reply.status != HTTPStatus.OK:
        raise ValueError(f"it answers {reply.status}")
    raise ValueError("it is not a whittlecdn server; a web server goes under `upstream`")


def _reported_fault(link: ServerLink, path: str, reply: Reply) -> OriginError:
    why = reply.headers.get(wire.FAULT, f"it answers {reply.status}")
    if reply.status == HTTPStatus.BAD_GATEWAY and wire.FAULT in reply.headers:
        link.on_error(path, why, clock())
        return OriginError(why, Ending.UNAVAILABLE)
    link.on_down(why, clock(), float(reply.headers.get(wire.PAUSE, 0)))
    return OriginError(why)


def cause_of(error: Exception, *, has_begun: bool) -> str:
    if isinstance(error, TimeoutError):
        return "it stalls within a body" if has_begun else "it does not answer in time"
    return "it cuts a body short" if isinstance(error, CutShortError) else str(error)


def _is_piece(reply: Reply, stamp: str, span: range) -> bool:
    return (
        reply.status == HTTPStatus.PARTIAL_CONTENT
        and reply.headers.get("Content-Length") == str(len(span))
        and reply.headers.get("ETag") == f'"{stamp}"'
        and reply.headers.get("Content-Range", "").startswith(f"bytes {span.start}-")
    )
