"""Sending a response to a client: the headers that all have, and a body that comes in chunks."""

import contextlib
from collections.abc import AsyncGenerator, Mapping
from http import HTTPStatus

from aiohttp import web
from multidict import CIMultiDict

from whittlecdn.agents.agent import Log
from whittlecdn.delivery.contract.errors import DeliveryError
from whittlecdn.delivery.contract.wire import POLICY
from whittlecdn.delivery.frontend.access_log import AccessRecord
from whittlecdn.delivery.http.listener import SEND_TIMEOUT_S, abort, announce_close
from whittlecdn.delivery.http.sendfile import Chunk, FileRange, send_some
from whittlecdn.delivery.http.timeouts import TimeLimit, Timeouts

_NOT_FOR_ERRORS = {"cache-control", "expires"}


class ResponseSender:
    """One for each scenario that a process runs."""

    def __init__(self, policy: str, extra_headers: Mapping[str, str], log: Log) -> None:
        own = {"Server": "whittlecdn", "X-Content-Type-Options": "nosniff", POLICY: policy}
        self._headers = CIMultiDict(own)
        self._headers.update(extra_headers)
        # An error must not be cached for as long as the operator wants files to be.
        self._error_headers = CIMultiDict(
            h for h in self._headers.items() if h[0].lower() not in _NOT_FOR_ERRORS
        )
        self._timeouts = Timeouts()
        self._log = log

    def add_headers(self, response: web.StreamResponse) -> None:
        is_error = response.status >= HTTPStatus.BAD_REQUEST
        response.headers.update(self._error_headers if is_error else self._headers)

    async def send(
        self,
        record: AccessRecord,
        status: int,
        headers: Mapping[str, str],
        chunks: AsyncGenerator[Chunk, None],
    ) -> web.StreamResponse:
        """The status line waits for the first chunk, so that an early failure can still raise."""
        async with contextlib.aclosing(chunks):
            request, data = record.request, await anext(chunks, b"")
            if not isinstance(data, FileRange) and str(len(data)) == headers.get("Content-Length"):
                return web.Response(status=status, headers=headers, body=data)
            response = web.StreamResponse(status=status, headers=headers)
            self.add_headers(response)
            announce_close(request, response)
            record.status = status
            try:
                await response.prepare(request)
                await self._write(record, response, data)
                async for data in chunks:
                    await self._write(record, response, data)
            except DeliveryError as error:
                self._log.warning("broke off a download", path=request.path, why=str(error))
                record.error = error
                abort(request)
            except OSError:
                abort(request)
            return response

    async def _write(self, record: AccessRecord, response: web.StreamResponse, data: Chunk) -> None:
        if not isinstance(data, FileRange):
            record.body_bytes += len(data)
            with TimeLimit(self._timeouts, SEND_TIMEOUT_S):
                await response.write(data)
            return
        while data:
            with TimeLimit(self._timeouts, SEND_TIMEOUT_S):
                sent = await send_some(record.request, data)
            record.body_bytes += sent
            data = data[sent:]
