"""Passing a request to the process that hosts its queue.

A proxy rather than a redirect, since clients may have no way to reach that process.
"""

import asyncio
from http import HTTPStatus

import aiohttp
from aiohttp import web

from whittlecdn.delivery.gateway.access_log import AccessRecord
from whittlecdn.delivery.listener import SEND_TIMEOUT_S, abort, announce_close, error_response
from whittlecdn.delivery.session import address
from whittlecdn.delivery.wire import FORWARDED, REQUEST_ID, REVISION, query_of

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=2, sock_read=60)
_PASSED_ON = {"range", "referer", "user-agent", REQUEST_ID.lower()}
_HOP_BY_HOP = {"connection", "keep-alive", "transfer-encoding"}


class NotForwardedError(Exception):
    """Nothing has been sent to the client yet. The message says why."""


async def forward(
    session: aiohttp.ClientSession, record: AccessRecord, url: str, path: str, revision: int
) -> web.StreamResponse:
    request = record.request
    headers = {
        name: value.encode("ascii", errors="backslashreplace").decode()
        for name, value in request.headers.items()
        if name.lower() in _PASSED_ON or name.lower().startswith("if-")
    }
    headers |= {FORWARDED: record.client, REVISION: str(revision)}
    try:
        theirs = await session.request(
            request.method,
            address(url, path, query_of(request.raw_path)),
            headers=headers,
            allow_redirects=False,
            timeout=_TIMEOUT,
        )
    except (aiohttp.ClientError, OSError):
        raise NotForwardedError("it does not answer") from None
    except ValueError:
        return error_response(HTTPStatus.BAD_REQUEST)
    if theirs.status == HTTPStatus.MISDIRECTED_REQUEST:
        theirs.release()
        raise NotForwardedError("it is on a revision that does not give it this path")

    record.forwarded = True
    kept = [item for item in theirs.headers.items() if item[0].lower() not in _HOP_BY_HOP]
    response = web.StreamResponse(status=theirs.status, headers=kept)
    announce_close(request, response)
    async with theirs:
        try:
            await response.prepare(request)
            async for data in theirs.content.iter_any():
                async with asyncio.timeout(SEND_TIMEOUT_S):
                    await response.write(data)
        except (aiohttp.ClientError, OSError):
            abort(request)
    return response
