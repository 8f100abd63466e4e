"""What clients talk to: from a request to its queue, and from the queue's bytes to a response."""

import asyncio
from collections.abc import Mapping
from http import HTTPStatus

import aiohttp
from aiohttp import web

from whittlecdn.delivery import semantics, wire
from whittlecdn.delivery.gateway.access_log import AccessLog, Visit
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.forward import forward
from whittlecdn.delivery.gateway.origin_client import Replicas, Survey
from whittlecdn.delivery.gateway.response import ChangedError, Delivery, FullError, StrandedError
from whittlecdn.delivery.listener import SEND_TIMEOUT_S, break_off, plain
from whittlecdn.delivery.versions import Version
from whittlecdn.scheduling.scenario import Scenario

_ATTEMPTS = 3
_NO_SERVER = "no server of this path answers"
_NO_INDEX = f"folders are not listed, and there is no {wire.INDEX_PAGE} here"


class Front:
    def __init__(
        self,
        scenario: Scenario,
        policy: str,
        queues: Mapping[str, Dispatcher],
        replicas: Replicas,
        session: aiohttp.ClientSession,
        access_log: AccessLog | None,
    ) -> None:
        self._files = scenario.files
        self._router = wire.router_of(scenario)
        self._headers = {
            "Server": "whittlecdn",
            "X-Content-Type-Options": "nosniff",
            wire.POLICY: policy,
        }
        self._queues = queues
        self._replicas = replicas
        self._session = session
        self._access_log = access_log

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        visit = Visit(request)
        try:
            response = await self._route(visit)
            visit.status = response.status
            if not response.prepared:
                response.headers.update(self._headers)
            if isinstance(response, web.Response) and request.method != "HEAD":
                visit.body_bytes = response.content_length or 0
            return response
        finally:
            if self._access_log and not visit.forwarded:
                self._access_log.write(visit)

    async def _route(self, visit: Visit) -> web.StreamResponse:
        if visit.request.method not in {"GET", "HEAD"}:
            return plain(HTTPStatus.METHOD_NOT_ALLOWED)
        path = wire.decode_path(visit.request.rel_url.raw_path)
        if path is None or (file := self._router.file_type(path)) is None:
            return plain(HTTPStatus.NOT_FOUND)
        if file not in self._queues:
            return await forward(self._session, visit, self._files[file].url, path)
        for _ in range(_ATTEMPTS):
            try:
                return await self._serve(visit, self._queues[file], path)
            except ChangedError:
                continue
            except FullError:
                return plain(HTTPStatus.SERVICE_UNAVAILABLE, "the queue is full")
            except StrandedError:
                return plain(HTTPStatus.SERVICE_UNAVAILABLE, _NO_SERVER)
        return plain(HTTPStatus.SERVICE_UNAVAILABLE, "the file keeps changing")

    async def _serve(self, visit: Visit, queue: Dispatcher, path: str) -> web.StreamResponse:
        request, replicas = visit.request, self._replicas
        survey = await replicas.recent_survey(path)
        plan = self._plan(request, survey) if survey else None
        # A recent survey will do where bytes are fetched, since the servers then confirm it.
        if plan is None or plan[1].start == plan[1].end:
            survey = await replicas.survey(path, queue.servers)
            plan = self._plan(request, survey)
            if plan is None:
                if not survey.answered:
                    raise StrandedError
                return plain(HTTPStatus.NOT_FOUND, _NO_INDEX if path.endswith("/") else "")

        version, (status, headers, start, end) = plan
        if status in {HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT}:
            headers["Content-Type"] = semantics.content_type(path)
        if start == end:
            return web.Response(status=status, headers=headers)
        with Delivery(queue, replicas, path, version, range(start, end)) as delivery:
            # The status line waits for the first bytes, so that it can still tell of a failure.
            data = await delivery.next_bytes()
            if delivery.finished:
                return web.Response(status=status, headers=headers, body=data)
            response = web.StreamResponse(status=status, headers=headers | self._headers)
            visit.status = status
            try:
                await response.prepare(request)
                await _stream(visit, response, delivery, data)
            except (ChangedError, StrandedError) as error:
                why = "the file changed" if isinstance(error, ChangedError) else _NO_SERVER
                queue.log.warning("broke off a download", path=path, why=why)
                break_off(request)
            except OSError:
                break_off(request)
            return response

    def _plan(
        self, request: web.BaseRequest, survey: Survey
    ) -> tuple[Version, semantics.Answer] | None:
        """None if no server that still answers has the file."""
        failed = self._replicas.unreachable
        copies = {server: copy for server, copy in survey.copies.items() if server not in failed}
        if not copies:
            return None
        version = Version.newest(copies)
        answer = semantics.answer(request.method, request.headers, version.copy, version.tags)
        return version, answer


async def _stream(
    visit: Visit, response: web.StreamResponse, delivery: Delivery, data: bytes
) -> None:
    while True:
        visit.body_bytes += len(data)
        with delivery.waiting_for_client():
            async with asyncio.timeout(SEND_TIMEOUT_S):
                await response.write(data)
        if delivery.finished:
            return
        data = await delivery.next_bytes()
