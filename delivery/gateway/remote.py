"""Reaching a server in another process, over HTTP."""

import asyncio
import functools
from collections.abc import Mapping
from http import HTTPStatus

import aiohttp

from whittlecdn.delivery import wire
from whittlecdn.delivery.reply import CutShortError, Reply
from whittlecdn.delivery.session import address


class RemoteServer:
    """The `Replier` at a url. It raises `KeyError` or `ValueError` for a malformed reply."""

    def __init__(self, session: aiohttp.ClientSession, url: str) -> None:
        self._session = session
        self._url = url

    async def request(
        self, method: str, path: str, asked: Mapping[str, str], timeout_s: float | None
    ) -> Reply:
        try:
            response = await self._session.request(
                method,
                address(self._url, path),
                headers=asked,
                allow_redirects=False,
                timeout=_timeout(timeout_s),
            )
            try:
                return await _reply_of(response, timeout_s)
            except BaseException:
                response.close()
                raise
        except aiohttp.ClientError as error:
            raise _as_os_error(error) from None


class _RemoteBody:
    def __init__(self, response: aiohttp.ClientResponse, timeout_s: float | None) -> None:
        self._response = response
        self._timeout_s = timeout_s
        """The request's, which aiohttp goes on applying."""

    async def read(self, timeout_s: float | None) -> bytes:
        try:
            if timeout_s == self._timeout_s:
                return await self._response.content.readany()
            async with asyncio.timeout(timeout_s):
                return await self._response.content.readany()
        except aiohttp.ClientPayloadError:
            raise CutShortError from None
        except aiohttp.ClientError as error:
            raise _as_os_error(error) from None

    async def close(self) -> None:
        self._response.release()


async def _reply_of(response: aiohttp.ClientResponse, timeout_s: float | None) -> Reply:
    status, headers = response.status, response.headers
    if status >= HTTPStatus.BAD_REQUEST:
        # Its text is read only so that the connection can be used again.
        await response.read()
        return Reply(status, headers)
    copy = wire.copy_from_headers(headers)
    return Reply(status, headers, copy, rest=_RemoteBody(response, timeout_s))


def _as_os_error(error: aiohttp.ClientError) -> OSError:
    return error if isinstance(error, OSError) else ConnectionError(str(error))


@functools.cache
def _timeout(seconds: float | None) -> aiohttp.ClientTimeout:
    return aiohttp.ClientTimeout(sock_connect=seconds, sock_read=seconds)
