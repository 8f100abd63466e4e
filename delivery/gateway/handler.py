"""What clients talk to: from a request to its queue, and from the queue's bytes to a response."""

import asyncio
from collections.abc import Mapping
from http import HTTPStatus

import aiohttp
from aiohttp import web

from whittlecdn.delivery import semantics, wire
from whittlecdn.delivery.gateway.access_log import AccessLog, AccessRecord
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.forward import forward
from whittlecdn.delivery.gateway.origin_client import OriginClient, Survey
from whittlecdn.delivery.gateway.response import (
    NoServerError,
    QueueFullError,
    ResponseBody,
    VersionLostError,
)
from whittlecdn.delivery.listener import SEND_TIMEOUT_S, abort, error_response
from whittlecdn.delivery.versions import Version
from whittlecdn.scheduling.scenario import Scenario

_ATTEMPTS = 3
_NO_SERVER = "no server of this path answers"
_NO_INDEX = f"folders are not listed, and there is no {wire.INDEX_PAGE} here"


class GatewayHandler:
    """Routes each request to its file type's queue, here or in another process, and answers it."""

    def __init__(
        self,
        scenario: Scenario,
        policy: str,
        queues: Mapping[str, Dispatcher],
        origins: OriginClient,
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
        self._origins = origins
        self._session = session
        self._access_log = access_log

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        record = AccessRecord(request)
        try:
            response = await self._route(record)
            record.status = response.status
            if not response.prepared:
                response.headers.update(self._headers)
            if isinstance(response, web.Response) and request.method != "HEAD":
                record.body_bytes = response.content_length or 0
            return response
        finally:
            if self._access_log and not record.forwarded:
                self._access_log.write(record)

    async def _route(self, record: AccessRecord) -> web.StreamResponse:
        if record.request.method not in {"GET", "HEAD"}:
            return error_response(HTTPStatus.METHOD_NOT_ALLOWED)
        path = wire.decode_path(record.request.rel_url.raw_path)
        if path is None or (file := self._router.file_type(path)) is None:
            return error_response(HTTPStatus.NOT_FOUND)
        if file not in self._queues:
            return await forward(self._session, record, self._files[file].url, path)
        for _ in range(_ATTEMPTS):
            try:
                return await self._serve(record, self._queues[file], path)
            except VersionLostError:
                continue
            except QueueFullError:
                return error_response(HTTPStatus.SERVICE_UNAVAILABLE, "the queue is full")
            except NoServerError:
                return error_response(HTTPStatus.SERVICE_UNAVAILABLE, _NO_SERVER)
        return error_response(HTTPStatus.SERVICE_UNAVAILABLE, "the file keeps changing")

    async def _serve(
        self, record: AccessRecord, queue: Dispatcher, path: str
    ) -> web.StreamResponse:
        request, origins = record.request, self._origins
        survey = await origins.recent_survey(path)
        plan = self._plan(request, survey) if survey else None
        # A cached survey may be out of date. That is safe if we go on to fetch bytes, since the
        # servers check each piece against it; a response with no body needs a fresh one.
        if plan is None or plan[1].start == plan[1].end:
            survey = await origins.survey(path, queue.servers)
            plan = self._plan(request, survey)
            if plan is None:
                if not survey.answered:
                    raise NoServerError
                return error_response(HTTPStatus.NOT_FOUND, _NO_INDEX if path.endswith("/") else "")

        version, (status, headers, start, end) = plan
        if status in {HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT}:
            headers["Content-Type"] = semantics.content_type(path)
        if start == end:
            return web.Response(status=status, headers=headers)
        with ResponseBody(queue, origins, path, version, range(start, end)) as body:
            # The status line waits for the first bytes, so that a failure can still be a 503.
            data = await body.next_bytes()
            if body.finished:
                return web.Response(status=status, headers=headers, body=data)
            response = web.StreamResponse(status=status, headers=headers | self._headers)
            record.status = status
            try:
                await response.prepare(request)
                await _stream(record, response, body, data)
            except (VersionLostError, NoServerError) as error:
                why = "the file changed" if isinstance(error, VersionLostError) else _NO_SERVER
                queue.log.warning("broke off a download", path=path, why=why)
                abort(request)
            except OSError:
                abort(request)
            return response

    def _plan(
        self, request: web.BaseRequest, survey: Survey
    ) -> tuple[Version, semantics.ResponsePlan] | None:
        """Which content to serve, and how to answer; None if no reachable server has the file."""
        failed = self._origins.unreachable
        copies = {server: copy for server, copy in survey.copies.items() if server not in failed}
        if not copies:
            return None
        version = Version.newest(copies)
        answer = semantics.plan_response(
            request.method, request.headers, version.copy, version.tags
        )
        return version, answer


async def _stream(
    record: AccessRecord, response: web.StreamResponse, body: ResponseBody, data: bytes
) -> None:
    while True:
        record.body_bytes += len(data)
        with body.waiting_for_client():
            async with asyncio.timeout(SEND_TIMEOUT_S):
                await response.write(data)
        if body.finished:
            return
        data = await body.next_bytes()
