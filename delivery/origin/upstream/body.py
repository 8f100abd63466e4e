"""Reading the file out of an upstream's response."""

import zlib
from collections.abc import AsyncIterator

import aiohttp

from whittlecdn.delivery.contract.versions import Copy
from whittlecdn.delivery.origin.errors import StoreError
from whittlecdn.delivery.origin.upstream import responses
from whittlecdn.delivery.origin.upstream.client import Response, release
from whittlecdn.delivery.origin.upstream.connection_limit import ConnectionLimit

_CHUNK_BYTES = 2**18
_GZIP_FORMAT = zlib.MAX_WBITS | 16
_HEAD_BYTES = 4096
_GZIP_MAGIC = b"\x1f\x8b"
_CUT_SHORT = "it cut a body short"


class UpstreamBody:
    """An `Opened` file that holds one of the `limit`'s connections until it is closed."""

    def __init__(
        self, copy: Copy, waited_s: float, name: str, response: Response, limit: ConnectionLimit
    ) -> None:
        self.copy, self.waited_s, self._response, self._limit = copy, waited_s, response, limit
        part = responses.part_in(response.headers)
        self._promised = len(part[0]) if part else None
        """What is left of a range. A chunked one could otherwise run past its end unnoticed."""
        is_gzipped = responses.is_gzipped_in_transit(response.headers)
        self._unpacked = _file_within(name, response.content) if is_gzipped else None

    async def read(self, unread: range | None) -> bytes:
        try:
            if self._unpacked:
                return await anext(self._unpacked, b"")
            data = await self._response.content.readany()
        except (aiohttp.ClientError, OSError, EOFError, zlib.error):
            raise StoreError(_CUT_SHORT) from None
        if unread is None:
            return data
        if not data:
            raise StoreError(_CUT_SHORT)
        if self._promised is not None:
            self._promised -= len(data)
            if self._promised < 0:
                raise StoreError("it sends more than the range that it names")
        return data[: len(unread)]

    async def close(self) -> None:
        try:
            await release(self._response)
        finally:
            self._limit.release()


async def _file_within(name: str, body: aiohttp.StreamReader) -> AsyncIterator[bytes]:
    """From a body said to be gzip, in bounded steps however far it expands, and none empty."""
    data, gzip = b"", zlib.decompressobj(wbits=_GZIP_FORMAT)
    while len(data) < _HEAD_BYTES and (more := await body.readany()):
        data += more
    # Some hosts say that of a `.gz` file that they send as it is.
    if name.endswith(responses.GZIP_FILES) and gzip.copy().decompress(data, 2) != _GZIP_MAGIC:
        while data:
            yield data
            data = await body.readany()
        return
    while data:
        if gzip.eof:
            gzip = zlib.decompressobj(wbits=_GZIP_FORMAT)
        if unpacked := gzip.decompress(data, _CHUNK_BYTES):
            yield unpacked
        data = (gzip.unused_data if gzip.eof else gzip.unconsumed_tail) or await body.readany()
    if not gzip.eof:
        raise EOFError
