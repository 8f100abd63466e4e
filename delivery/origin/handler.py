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
from whittlecdn.delivery.listener import abort, error_response
from whittlecdn.delivery.origin.directory import Directory, FileChangedError, OpenFile
from whittlecdn.delivery.origin.rate_limiter import RateLimiter
from whittlecdn.scheduling.routing import Router

_ASK_AGAIN_S = 0.1


class _Slice(NamedTuple):
    """A part of a piece, and the event by which the rate limiter releases it."""

    data: memoryview
    turn: asyncio.Event


class OriginHandler:
    """Answers a gateway's HEAD with the copy that it has, and a GET with rate-limited bytes."""

    def __init__(
        self, agent: ServerAgent, directory: Directory, router: Router, *, lends: bool
    ) -> None:
        self._stored = {peer.name for peer in agent.watches}
        self._log = agent.log
        self._limiter = RateLimiter[asyncio.Event](agent, lends=lends)
        self._slice_bytes = wire.piece_bytes(agent.rate)
        self._largest_piece = wire.piece_bytes(agent.rate, wire.LONGEST_PIECE_S)
        self._directory = directory
        self._router = router
        self._alarm = Alarm(self._release)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in {"GET", "HEAD"}:
            return error_response(HTTPStatus.METHOD_NOT_ALLOWED)
        path = wire.decode_path(request.rel_url.raw_path)
        file = path and self._router.file_type(path)
        try:
            opened = self._directory.open(path) if path and file in self._stored else None
            if not (file and opened):
                return error_response(HTTPStatus.NOT_FOUND)
            with opened:
                copy = opened.copy
                answer = semantics.plan_response(
                    request.method, request.headers, copy, [copy.stamp]
                )
                if answer.start < answer.end:
                    return await self._send(request, file, opened, answer)
                if answer.status is HTTPStatus.OK:
                    await self._describe(request, opened, answer.headers)
                return web.Response(status=answer.status, headers=answer.headers)
        except FileChangedError:
            return error_response(HTTPStatus.PRECONDITION_FAILED)
        except OSError as error:
            self._log.error("cannot read a file", path=path, why=error.strerror)
            return error_response(HTTPStatus.INTERNAL_SERVER_ERROR)

    async def _describe(
        self, request: web.BaseRequest, opened: OpenFile, headers: dict[str, str]
    ) -> None:
        headers[wire.MODIFIED] = str(opened.copy.modified_ns)
        span = semantics.byte_range(request.headers.get("Range", ""), opened.copy.size)
        if span and span[0] < span[1]:
            headers[wire.DIGEST] = await self._directory.digest_of_range(opened, *span)
        elif digest := await self._directory.digest(opened):
            headers[wire.DIGEST] = digest

    async def _send(
        self, request: web.BaseRequest, file: str, opened: OpenFile, answer: semantics.ResponsePlan
    ) -> web.StreamResponse:
        limiter, (status, headers, at, end) = self._limiter, answer
        most = self._largest_piece if wire.PIECE in request.headers else self._slice_bytes
        size = min(end - at, most)
        if not limiter.admits(file, size, clock(), trickle=wire.TRICKLE in request.headers):
            return error_response(
                HTTPStatus.TOO_MANY_REQUESTS, "this server is serving another queue"
            )
        # Read before queueing: otherwise a slow disk would bunch up the evenly spaced slices.
        data = await opened.read(at, size)
        queued_at = clock()
        with self._queued(file, data) as slices:
            await slices[0].turn.wait()
            headers[wire.WAITED] = f"{clock() - queued_at:.4f}"
            if end - at <= self._slice_bytes:
                return web.Response(status=status, headers=headers, body=data)
            response = web.StreamResponse(status=status, headers=headers)
            try:
                await response.prepare(request)
                await _write(response, slices)
                await self._send_rest(response, file, opened, range(at + size, end))
            except (FileChangedError, OSError):
                abort(request)
        return response

    async def _send_rest(
        self, response: web.StreamResponse, file: str, opened: OpenFile, span: range
    ) -> None:
        """Send a range longer than a piece. A gateway never asks for one, but curl may."""
        for at in span[:: self._slice_bytes]:
            size = min(span.stop - at, self._slice_bytes)
            while not self._limiter.admits(file, size, clock()):  # noqa: ASYNC110
                await asyncio.sleep(_ASK_AGAIN_S)
            with self._queued(file, await opened.read(at, size)) as slices:
                await _write(response, slices)

    @contextlib.contextmanager
    def _queued(self, file: str, data: bytes | bytearray) -> Iterator[list[_Slice]]:
        whole, step = memoryview(data), self._slice_bytes
        slices = [
            _Slice(whole[at : at + step], asyncio.Event()) for at in range(0, len(data), step)
        ]
        for part, turn in slices:
            self._limiter.enqueue(file, turn, len(part))
        try:
            self._release()
            yield slices
        finally:
            for _, turn in slices:
                self._limiter.discard(file, turn)

    def _release(self) -> None:
        for turn in self._limiter.release(clock()):
            turn.set()
        self._alarm.ring_by(self._limiter.due_at)


async def _write(response: web.StreamResponse, slices: list[_Slice]) -> None:
    for data, turn in slices:
        await turn.wait()
        await response.write(data)
