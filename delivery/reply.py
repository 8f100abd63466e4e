"""A server's reply to a queue, which is the same over HTTP and within one process."""

from collections.abc import Mapping
from typing import Protocol

from whittlecdn.delivery.versions import Copy

Bytes = bytes | bytearray | memoryview


class CutShortError(Exception):
    """A body ended before its last byte. Those that were read are good."""


class Body(Protocol):
    """Bytes that are still to come."""

    async def read(self, timeout_s: float | None) -> Bytes:
        """Empty at the end. Raises `CutShortError`, or `TimeoutError` after that much silence."""

    async def close(self) -> None: ...


class Reply:
    """It must be closed, unless it has no `rest`."""

    __slots__ = "copy", "data", "headers", "rest", "status"

    def __init__(
        self,
        status: int,
        headers: Mapping[str, str],
        copy: Copy | None = None,
        data: Bytes = b"",
        rest: Body | None = None,
    ) -> None:
        self.status = status
        self.headers = headers
        self.copy = copy
        """The server's copy, if the reply describes it."""
        self.data = data
        """As much of the body as came with the headers, until it is read."""
        self.rest = rest

    async def read(self, timeout_s: float | None = None) -> Bytes:
        """As `Body.read`."""
        data, self.data = self.data, b""
        return data if data or self.rest is None else await self.rest.read(timeout_s)

    async def close(self) -> None:
        if self.rest:
            await self.rest.close()


class Replier(Protocol):
    """A server, as a queue reaches it."""

    async def request(
        self, method: str, path: str, asked: Mapping[str, str], timeout_s: float | None
    ) -> Reply:
        """`asked` holds the headers. Raises `OSError` if it does not reply, or not in time."""
