"""Reaching a server in another process, over HTTP."""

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

    async def request(self, method: str, path: str, asked: Mapping[str, str]) -> Reply:
        try:
            response = await self._session.request(
                method,
                address(self._url, path),
                headers=asked,
                allow_redirects=False,
            )
            try:
                return await _reply_of(response)
            except BaseException:
                response.close()
                raise
        except aiohttp.ClientError as error:
            raise _as_os_error(error) from None

    def read_now(self, queue: str, path: str, stamp: str, span: range) -> None:
        """Every request waits for the network."""


class _RemoteBody:
    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response

    async def read(self) -> bytes:
        try:
            return await self._response.content.readany()
        except aiohttp.ClientPayloadError:
            raise CutShortError from None
        except aiohttp.ClientError as error:
            raise _as_os_error(error) from None

    async def close(self) -> None:
        self._response.release()


async def _reply_of(response: aiohttp.ClientResponse) -> Reply:
    status, headers = response.status, response.headers
    if status >= HTTPStatus.BAD_REQUEST:
        # Its text is read only so that the connection can be used again.
        await response.read()
        return Reply(status, headers)
    copy = wire.copy_from_headers(headers)
    return Reply(status, headers, copy, rest=_RemoteBody(response))


def _as_os_error(error: aiohttp.ClientError) -> OSError:
    return error if isinstance(error, OSError) else ConnectionError(str(error))
