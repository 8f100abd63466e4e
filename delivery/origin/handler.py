"""A server's HTTP side: byte ranges of its files, at its rate, to the queue of its choice."""

import asyncio
import contextlib
from collections.abc import Iterator
from http import HTTPStatus
from typing import NamedTuple

from aiohttp import web

from whittlecdn.agents.runtime.alarm import Alarm
from whittlecdn.agents.runtime.runner import clock
from whittlecdn.agents.server import ServerAgent
from whittlecdn.delivery import semantics, wire
from whittlecdn.delivery.listener import break_off, plain
from whittlecdn.delivery.origin.directory import ChangedError, OpenFile, Store
from whittlecdn.delivery.origin.rate_limiter import Gate
from whittlecdn.scheduling.routing import Router

_ASK_AGAIN_S = 0.1


class _Slice(NamedTuple):
    data: memoryview
    turn: asyncio.Event


class Origin:
    def __init__(self, agent: ServerAgent, store: Store, router: Router, *, lends: bool) -> None:
        self._stored = {peer.name for peer in agent.watches}
        self._log = agent.log
        self._gate = Gate[asyncio.Event](agent, lends=lends)
        self._slice_bytes = wire.piece_bytes(agent.rate)
        self._largest_piece = wire.piece_bytes(agent.rate, wire.LONGEST_PIECE_S)
        self._store = store
        self._router = router
        self._alarm = Alarm(self._release)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in {"GET", "HEAD"}:
            return plain(HTTPStatus.METHOD_NOT_ALLOWED)
        path = wire.decode_path(request.rel_url.raw_path)
        file = path and self._router.file_type(path)
        try:
            if not (path and file and file in self._stored and (opened := self._store.open(path))):
                return plain(HTTPStatus.NOT_FOUND)
            with opened:
                copy = opened.copy
                answer = semantics.answer(request.method, request.headers, copy, [copy.stamp])
                if answer.start < answer.end:
                    return await self._send(request, file, opened, answer)
                if answer.status is HTTPStatus.OK:
                    await self._describe(request, opened, answer.headers)
                return web.Response(status=answer.status, headers=answer.headers)
        except ChangedError:
            return plain(HTTPStatus.PRECONDITION_FAILED)
        except OSError as error:
            self._log.error("cannot read a file", path=path, why=error.strerror)
            return plain(HTTPStatus.INTERNAL_SERVER_ERROR)

    async def _describe(
        self, request: web.BaseRequest, opened: OpenFile, headers: dict[str, str]
    ) -> None:
        headers[wire.MODIFIED] = str(opened.copy.modified_ns)
        span = semantics.byte_range(request.headers.get("Range", ""), opened.copy.size)
        if span and span[0] < span[1]:
            headers[wire.DIGEST] = await self._store.digest_of_range(opened, *span)
        elif digest := await self._store.digest(opened):
            headers[wire.DIGEST] = digest

    async def _send(
        self, request: web.BaseRequest, file: str, opened: OpenFile, answer: semantics.Answer
    ) -> web.StreamResponse:
        gate, (status, headers, at, end) = self._gate, answer
        most = self._largest_piece if wire.PIECE in request.headers else self._slice_bytes
        size = min(end - at, most)
        if not gate.admits(file, size, clock(), sip=wire.SIP in request.headers):
            return plain(HTTPStatus.TOO_MANY_REQUESTS, "this server is serving another queue")
        # Reading comes first: a slow disk would bunch up slices that had been spaced out.
        data = await opened.read(at, size)
        joined_at = clock()
        with self._in_line(file, data) as slices:
            await slices[0].turn.wait()
            headers[wire.WAITED] = f"{clock() - joined_at:.4f}"
            if end - at <= self._slice_bytes:
                return web.Response(status=status, headers=headers, body=data)
            response = web.StreamResponse(status=status, headers=headers)
            try:
                await response.prepare(request)
                await _write(response, slices)
                await self._send_rest(response, file, opened, range(at + size, end))
            except (ChangedError, OSError):
                break_off(request)
        return response

    async def _send_rest(
        self, response: web.StreamResponse, file: str, opened: OpenFile, span: range
    ) -> None:
        """No queue asks for more than a piece, but an operator's curl does."""
        for at in span[:: self._slice_bytes]:
            size = min(span.stop - at, self._slice_bytes)
            while not self._gate.admits(file, size, clock()):  # noqa: ASYNC110
                await asyncio.sleep(_ASK_AGAIN_S)
            with self._in_line(file, await opened.read(at, size)) as slices:
                await _write(response, slices)

    @contextlib.contextmanager
    def _in_line(self, file: str, data: bytes | bytearray) -> Iterator[list[_Slice]]:
        whole, step = memoryview(data), self._slice_bytes
        slices = [
            _Slice(whole[at : at + step], asyncio.Event()) for at in range(0, len(data), step)
        ]
        for part, turn in slices:
            self._gate.join(file, turn, len(part))
        try:
            self._release()
            yield slices
        finally:
            for _, turn in slices:
                self._gate.leave(file, turn)

    def _release(self) -> None:
        for turn in self._gate.release(clock()):
            turn.set()
        self._alarm.ring_by(self._gate.due_at)


async def _write(response: web.StreamResponse, slices: list[_Slice]) -> None:
    for data, turn in slices:
        await turn.wait()
        await response.write(data)
