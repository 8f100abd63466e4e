"""Reading the file out of an upstream's response."""

import zlib
from collections.abc import AsyncIterator

import aiohttp

from whittlecdn.delivery.origin.store import StoreError
from whittlecdn.delivery.origin.upstream import responses
from whittlecdn.delivery.origin.upstream.client import release
from whittlecdn.delivery.origin.upstream.connection_limit import ConnectionLimit
from whittlecdn.delivery.versions import Copy

_CHUNK_BYTES = 2**18
_GZIP_FILES = ".gz", ".tgz", ".svgz"
_GZIP_FORMAT = zlib.MAX_WBITS | 16
_HEAD_BYTES = 4096
_GZIP_MAGIC = b"\x1f\x8b"
_CUT_SHORT = "it cut a body short"


class UpstreamBody:
    """An `Opened` file that holds one of the `limit`'s connections until it is closed."""

    def __init__(
        self,
        copy: Copy,
        waited_s: float,
        path: str,
        response: aiohttp.ClientResponse,
        limit: ConnectionLimit,
    ) -> None:
        self.copy = copy
        self.waited_s = waited_s
        self._response = response
        self._limit = limit
        self._promised = responses.length_of_body(response.status, response.headers)
        """The bytes that may still come, if it is a range."""
        is_gzipped = copy.size is None and responses.is_gzipped(response.headers)
        self._unpacked = _file_within(path, response.content) if is_gzipped else None

    async def read(self, unread: range | None) -> bytes:
        try:
            if self._unpacked:
                return await _next_bytes(self._unpacked)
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


async def _next_bytes(chunks: AsyncIterator[bytes]) -> bytes:
    """Empty only at the end."""
    async for data in chunks:
        if data:
            return data
    return b""


async def _prepended(first: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    yield first
    async for data in rest:
        yield data


async def _file_within(path: str, body: aiohttp.StreamReader) -> AsyncIterator[bytes]:
    """From a body said to be gzip. Some hosts say that of a `.gz` file that they send as it is."""
    head = b""
    while len(head) < _HEAD_BYTES and (data := await body.readany()):
        head += data
    chunks = _prepended(head, body.iter_any())
    inner = zlib.decompressobj(wbits=_GZIP_FORMAT).decompress(head, len(_GZIP_MAGIC))
    is_as_stored = path.lower().endswith(_GZIP_FILES) and inner != _GZIP_MAGIC
    async for data in chunks if is_as_stored else _decompressed(chunks):
        yield data


async def _decompressed(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """In bounded steps, however far it expands."""
    gzip = zlib.decompressobj(wbits=_GZIP_FORMAT)
    async for data in chunks:
        while data:
            if gzip.eof:
                gzip = zlib.decompressobj(wbits=_GZIP_FORMAT)
            yield gzip.decompress(data, _CHUNK_BYTES)
            data = gzip.unused_data if gzip.eof else gzip.unconsumed_tail
    yield gzip.flush()
    if not gzip.eof:
        raise EOFError
