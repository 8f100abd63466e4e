"""Answering a request for a file: which content to serve, and how its bytes are fetched."""

import contextlib
import sys
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from http import HTTPStatus

from aiohttp import web

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery import media_types, semantics
from whittlecdn.delivery.gateway.access_log import AccessRecord
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.errors import NoServerError, VersionLostError
from whittlecdn.delivery.gateway.pooled_body import PooledBody, StalledBuffers
from whittlecdn.delivery.gateway.relay import by_preference, relayed, with_resumption
from whittlecdn.delivery.gateway.sender import ResponseSender
from whittlecdn.delivery.gateway.server_link import ServerLink
from whittlecdn.delivery.gateway.sources import Replicas, SourceTracker
from whittlecdn.delivery.gateway.survey import Survey
from whittlecdn.delivery.reply import Bytes
from whittlecdn.delivery.semantics import ResponsePlan
from whittlecdn.delivery.versions import Version
from whittlecdn.delivery.wire import FIRST_BYTES

MAX_UPSTREAM_RANGES = 32
"""Each takes a request of its own. zsync asks for 20 at a time."""
MAX_STALLED_BYTES = 64 * 2**20
"""Kept for stalled clients, since bytes from an upstream are dear to fetch twice."""

_ATTEMPTS = 3


class FileResponder:
    """Its methods raise `DeliveryError` if they fail before the response has begun."""

    def __init__(self, replicas: Replicas, sender: ResponseSender) -> None:
        self._replicas = replicas
        self._sender = sender
        has_upstreams = any(link.is_upstream for link in replicas.origins.links.values())
        self._stalled = StalledBuffers(MAX_STALLED_BYTES if has_upstreams else 0)

    async def respond(
        self, record: AccessRecord, queue: Dispatcher, path: str
    ) -> web.StreamResponse | Survey:
        """If no server has the file, the survey that says why."""
        for _ in range(_ATTEMPTS - 1):
            try:
                return await self._attempt(record, queue, path, may_pool=True)
            except VersionLostError:
                continue
        # A page that is made anew for each request never matches its survey, so relay it.
        return await self._attempt(record, queue, path, may_pool=False)

    async def _attempt(
        self, record: AccessRecord, queue: Dispatcher, path: str, *, may_pool: bool
    ) -> web.StreamResponse | Survey:
        request, surveyor = record.request, self._replicas.surveyor
        survey = surveyor.cached(path)
        version = survey.newest() if survey and request.method == "GET" else None
        plan = self._plan(request, path, version) if version and version.sources else None
        # A cached survey may be out of date. That is safe if we go on to fetch pieces, since the
        # servers check each against it; a response with no body needs a fresh one.
        if not (survey and version and plan and plan.parts):
            take = surveyor.survey_for_download if _wants_start(request) else surveyor.survey
            survey = await take(path, queue.servers)
            if (version := survey.newest()) is None:
                return survey
            plan = self._plan(request, path, version, survey.first_bytes_of(version))

        if not _has_body(request, plan):
            await self._confirm(survey, version)
            return _without_body(plan)
        first_bytes = survey.first_bytes_of(version)
        # Digests are worth their cost if they let a large body be pooled, or if the validators
        # would otherwise change with the loss of a replica.
        if version.undecided and (_size_of(plan) > FIRST_BYTES or version.has_several_dates):
            self._replicas.comparisons.begin(path, version)
        if body := _at_hand(queue, path, version, plan, first_bytes):
            await self._confirm(survey, version)
            queue.count_served(record.id, len(body))
            return web.Response(status=plan.status, headers=plan.headers, body=body)
        if len(first_bytes) == version.copy.size or (version.sources and may_pool):
            return await self._pool(record, queue, survey, version, plan)
        return await self._relay(record, queue, survey, version)

    async def _confirm(self, survey: Survey, version: Version) -> None:
        """Fetching may begin on the first answer, but nothing is sent until the rest are in."""
        if self._replicas.surveyor.is_running(survey):
            await self._replicas.surveyor.wait_for(survey)
            newest, same = survey.newest(), version.updated(survey.copies).holders
            if newest and same.keys().isdisjoint(newest.holders):
                raise VersionLostError

    def _plan(
        self, request: web.BaseRequest, path: str, version: Version, first_bytes: bytes = b""
    ) -> ResponsePlan:
        if len(first_bytes) == version.copy.size or version.sources:
            is_upstream = version.copy.is_upstream
            most_ranges = MAX_UPSTREAM_RANGES if is_upstream else semantics.MAX_RANGES
        else:
            most_ranges = 0 if version.copy.why_no_ranges else 1
        return self._plan_for(request, path, version, most_ranges)

    def _plan_for(
        self, request: web.BaseRequest, path: str, version: Version, most_ranges: int
    ) -> ResponsePlan:
        copy = version.copy
        return semantics.plan_response(
            request.method,
            request.headers,
            copy.size,
            self._replicas.registry.validators(path, version, int(time.time())),
            media_types.content_headers(path, copy.headers),
            most_ranges=most_ranges,
        )

    async def _pool(
        self,
        record: AccessRecord,
        queue: Dispatcher,
        survey: Survey,
        version: Version,
        plan: ResponsePlan,
    ) -> web.StreamResponse:
        path = survey.path
        spans = [part.span for part in plan.parts]
        download = Download(record.id, path, spans, version.sources, clock())
        download.preload(survey.first_bytes_of(version), clock())
        sources = SourceTracker(download, version, queue, self._replicas)
        with (
            queue.holding(download) as progress,
            sources.listening_to(survey),
            PooledBody(
                queue, sources, progress, self._stalled, self._replicas.origins.timeouts
            ) as body,
        ):
            await self._confirm(survey, version)
            async with contextlib.aclosing(body.chunks()) as pooled:
                if len(plan.parts) > 1:
                    chunks = _multipart(plan, pooled)
                else:
                    origins, span = self._replicas.origins, plan.parts[0].span
                    chunks = with_resumption(
                        pooled, origins, path, span, lambda: sources.version.resumable
                    )
                return await self._send(record, plan, chunks)

    async def _relay(
        self, record: AccessRecord, queue: Dispatcher, survey: Survey, version: Version
    ) -> web.StreamResponse:
        *others, last = by_preference(self._replicas.origins, version.holders)
        with queue.counting(record.id, survey.path, version.copy.size) as finish:
            for link in others:
                with contextlib.suppress(NoServerError):
                    return await self._relay_from(link, record, survey, finish)
            return await self._relay_from(last, record, survey, finish)

    async def _relay_from(
        self, link: ServerLink, record: AccessRecord, survey: Survey, finish: Callable[[], None]
    ) -> web.StreamResponse:
        """As a plain proxy would: the answer describes whatever that one response holds."""
        request, path, origins = record.request, survey.path, self._replicas.origins
        async with relayed(origins, link, path, _range_of(request)) as (copy, is_ranged, chunks):
            version = Version.of(copy, survey.copies | {link.name: copy}, survey.evidence)
            plan = self._plan_for(request, path, version, most_ranges=int(is_ranged))
            if _has_body(request, plan):
                span = plan.parts[0].span if plan.parts else range(sys.maxsize)
                resumed = with_resumption(chunks, origins, path, span, lambda: version.resumable)
                response = await self._send(record, plan, resumed)
            else:
                response = _without_body(plan)
        if request.transport and not request.transport.is_closing():
            finish()
        return response

    async def _send(
        self, record: AccessRecord, plan: ResponsePlan, chunks: AsyncGenerator[Bytes, None]
    ) -> web.StreamResponse:
        async with contextlib.aclosing(chunks):
            return await self._sender.send(record, plan.status, plan.headers, chunks)


def _at_hand(
    queue: Dispatcher, path: str, version: Version, plan: ResponsePlan, first_bytes: bytes
) -> Bytes | None:
    """The whole body, if it needs no place in the queue. That takes a fraction of the time."""
    if len(plan.parts) != 1:
        return None
    span = plan.parts[0].span
    if span.stop <= len(first_bytes):
        return first_bytes[span.start : span.stop]
    return queue.read_now(path, version.sources, span)


def _size_of(plan: ResponsePlan) -> int:
    return sum(len(part.span) for part in plan.parts)


def _wants_start(request: web.BaseRequest) -> bool:
    """Whether the response will probably begin with the file's first bytes."""
    headers = request.headers
    is_revalidation = "If-None-Match" in headers or "If-Modified-Since" in headers
    is_from_start = headers.get("Range", "bytes=0-").startswith("bytes=0-")
    return request.method == "GET" and is_from_start and not is_revalidation


def _has_body(request: web.BaseRequest, plan: ResponsePlan) -> bool:
    is_of_unknown_length = plan.status is HTTPStatus.OK and "Content-Length" not in plan.headers
    return bool(plan.parts) or (is_of_unknown_length and request.method == "GET")


def _without_body(plan: ResponsePlan) -> web.Response:
    return web.Response(status=plan.status, headers=plan.headers)


def _range_of(request: web.BaseRequest) -> dict[str, str]:
    """The Range header to pass on. Only we could judge an If-Range, and only afterwards."""
    wanted = "" if "If-Range" in request.headers else request.headers.get("Range", "")
    return {"Range": wanted} if wanted and wanted.isascii() else {}


async def _multipart(
    plan: ResponsePlan, chunks: AsyncIterator[Bytes]
) -> AsyncGenerator[Bytes, None]:
    data: Bytes = b""
    for span, heading in plan.parts:
        left = len(span)
        while left:
            data = data or await anext(chunks)
            yield heading + data[:left]
            heading, data, left = b"", data[left:], max(left - len(data), 0)
    yield plan.ending
