"""Answering a request for a file: resolve its path, plan the response, open the bytes, send."""

import contextlib
from collections.abc import AsyncGenerator
from http import HTTPStatus

from aiohttp import web

from whittlecdn.delivery.body.opener import open_body
from whittlecdn.delivery.contract.errors import VersionLostError
from whittlecdn.delivery.contract.reply import Bytes
from whittlecdn.delivery.frontend.access_log import AccessRecord
from whittlecdn.delivery.frontend.sender import ResponseSender
from whittlecdn.delivery.http.semantics import ResponsePlan, plan_response
from whittlecdn.delivery.resolve.resolution import Descriptor
from whittlecdn.delivery.resolve.resolver import Resolver
from whittlecdn.delivery.transfer.dispatcher import Dispatcher


class FileResponder:
    """It raises `NoFileError`, or `DeliveryError` if it fails before the response has begun."""

    def __init__(self, resolver: Resolver, sender: ResponseSender) -> None:
        self._resolver, self._sender = resolver, sender

    async def respond(
        self, record: AccessRecord, queue: Dispatcher, path: str
    ) -> web.StreamResponse:
        """A file may change before its first byte is sent, so each attempt assumes less."""
        request, resolve = record.request, self._resolver.resolve
        # Only fetching shows that a cached descriptor still holds.
        if (cached := self._resolver.cached(path)) and (plan := _plan(request, cached)).parts:
            with contextlib.suppress(VersionLostError):
                return await self._send(record, queue, cached, plan)
        for _ in range(2):
            descriptor = await resolve(path, queue.servers, _wants_start(request))
            with contextlib.suppress(VersionLostError):
                return await self._send(record, queue, descriptor, _plan(request, descriptor))
        descriptor = (await resolve(path, queue.servers, True)).of_any_content()
        return await self._send(record, queue, descriptor, _plan(request, descriptor))

    async def _send(
        self, record: AccessRecord, queue: Dispatcher, descriptor: Descriptor, plan: ResponsePlan
    ) -> web.StreamResponse:
        is_of_unknown_length = plan.status is HTTPStatus.OK and "Content-Length" not in plan.headers
        if not (plan.parts or (is_of_unknown_length and record.request.method == "GET")):
            return web.Response(status=plan.status, headers=plan.headers)
        body = open_body(descriptor, [part.span for part in plan.parts], queue, record.id)
        framed = _multipart(plan, body) if len(plan.parts) > 1 else body
        return await self._sender.send(record, plan.status, plan.headers, framed)


def _plan(request: web.BaseRequest, descriptor: Descriptor) -> ResponsePlan:
    copy, most = descriptor.version.copy, descriptor.resolution.profile.most_ranges
    most = most if descriptor.is_seekable else int(not copy.why_no_ranges)
    method, asked, validators = request.method, request.headers, descriptor.validators
    return plan_response(method, asked, copy.size, validators, descriptor.headers, most_ranges=most)


def _wants_start(request: web.BaseRequest) -> bool:
    """Whether the response will probably begin with the file's first bytes."""
    headers = request.headers
    is_revalidation = "If-None-Match" in headers or "If-Modified-Since" in headers
    is_from_start = headers.get("Range", "bytes=0-").startswith("bytes=0-")
    return request.method == "GET" and is_from_start and not is_revalidation


async def _multipart(
    plan: ResponsePlan, chunks: AsyncGenerator[Bytes, None]
) -> AsyncGenerator[Bytes, None]:
    data: Bytes = b""
    async with contextlib.aclosing(chunks):
        for span, heading in plan.parts:
            left = len(span)
            while left:
                data = data or await anext(chunks)
                yield heading + data[:left]
                heading, data, left = b"", data[left:], max(left - len(data), 0)
    yield plan.ending
