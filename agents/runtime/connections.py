"""Clients' connections, kept within the process's limit on open files.

asyncio's own server accepts until no descriptor is left, and then logs every failure. Here clients
may have half of the descriptors, and the connection that has been idle longest makes room for a
new one.
"""

import asyncio
import contextlib
import socket
import sys
from collections.abc import Callable, Iterator
from typing import cast

from whittlecdn.agents.agent import Log
from whittlecdn.agents.runtime.tasks import clock

_MOST_OPEN_FILES = 2**20
# A new connection needs a moment to send its request, and a slow reader pauses for seconds.
_CLOSABLE_IDLE_S, _CLOSABLE_STALLED_S = 0.25, 10.0
_LINGER_S = 0.1
_HALF_CLOSED_WAIT_S = 3.0


def raise_open_file_limit() -> int:
    """Returns the new limit. The usual soft one, 1,024, is far below a full queue."""
    if sys.platform == "win32":
        return _MOST_OPEN_FILES
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


class ClientConnections:
    """All the accepted connections of one process, on any number of listeners."""

    def __init__(self, log: Log, *, half_close: bool = False) -> None:
        """`half_close`: whether a client that has shut its sending side still gets its answer."""
        self.half_close = half_close
        self.open: set[_Accepted] = set()
        self.idle_since: dict[_Accepted, float] = {}
        """Those between requests, oldest first."""
        self.stalled_since: dict[_Accepted, float] = {}
        """Those whose client is not reading, oldest first."""
        self.refuses_keep_alive = False
        """Whether each connection is to end with its next response."""
        self._starting: set[asyncio.Task[None]] = set()
        self._open_file_limit = raise_open_file_limit()
        self._log = log
        self._has_warned = False

    @property
    def is_full(self) -> bool:
        return len(self.open) >= self._open_file_limit // 2

    def adopt(self, client: socket.socket, protocol: asyncio.Protocol) -> None:
        task = asyncio.create_task(_Accepted(self, protocol).start(client))
        self._starting.add(task)
        task.add_done_callback(self._starting.discard)

    def close_idle(self) -> None:
        """Not those that were just in use, whose next request may be on its way."""
        for accepted, since in list(self.idle_since.items()):
            if clock() - since >= _CLOSABLE_IDLE_S:
                accepted.transport.close()

    def make_room(self) -> bool:
        if not self._has_warned:
            self._has_warned = True
            self._log.warning(
                "too many connections; closing the idlest. Raise `ulimit -n` to keep more",
                connections=len(self.open),
                open_file_limit=self._open_file_limit,
            )
        for since, least_s in (
            (self.idle_since, _CLOSABLE_IDLE_S),
            (self.stalled_since, _CLOSABLE_STALLED_S),
        ):
            if (oldest := next(iter(since), None)) and clock() - since[oldest] >= least_s:
                oldest.transport.abort()
                return True
        return False


def answering(
    transport: asyncio.Transport | None, bytes_sent: Callable[[], int] = int
) -> contextlib.AbstractContextManager[None]:
    """Marks an accepted connection as busy with a request, of whose answer that much is sent."""
    accepted = transport and transport.get_protocol()
    return (
        accepted.busy(bytes_sent) if isinstance(accepted, _Accepted) else contextlib.nullcontext()
    )


def must_close(transport: asyncio.Transport | None) -> bool:
    accepted = transport and transport.get_protocol()
    return isinstance(accepted, _Accepted) and accepted.must_close


class _Accepted(asyncio.Protocol):
    """Stands between a transport and the HTTP server's protocol, to track when it is idle."""

    transport: asyncio.Transport

    def __init__(self, connections: ClientConnections, inner: asyncio.Protocol) -> None:
        self._connections = connections
        self._inner = inner
        self._has_read_all = False
        self._bytes_sent: Callable[[], int] = int
        connections.open.add(self)

    @property
    def must_close(self) -> bool:
        return self._connections.refuses_keep_alive

    async def start(self, client: socket.socket) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: self, client)
        except OSError:
            self._connections.open.discard(self)
            client.close()

    @contextlib.contextmanager
    def busy(self, bytes_sent: Callable[[], int]) -> Iterator[None]:
        self._bytes_sent = bytes_sent
        self._connections.idle_since.pop(self, None)
        try:
            yield
        finally:
            if self in self._connections.open:
                self._connections.idle_since[self] = clock()
                self._close_soon_if_done()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._connections.idle_since[self] = clock()
        self._inner.connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.open.discard(self)
        self._connections.idle_since.pop(self, None)
        self._connections.stalled_since.pop(self, None)
        self._inner.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool:
        """True keeps the sending side open."""
        self._has_read_all = True
        self._close_soon_if_done()
        self._end_unless_sending(None)
        return self._connections.half_close

    def pause_writing(self) -> None:
        self._connections.stalled_since[self] = clock()
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._connections.stalled_since.pop(self, None)
        self._inner.resume_writing()

    def _end_unless_sending(self, sent_before: int | None) -> None:
        """A client that has hung up looks like one that has half-closed, until it is written to."""
        if self not in self._connections.open:
            return
        if self._bytes_sent() == sent_before and self not in self._connections.stalled_since:
            self.transport.abort()
        else:
            loop = asyncio.get_running_loop()
            loop.call_later(_HALF_CLOSED_WAIT_S, self._end_unless_sending, self._bytes_sent())

    def _close_soon_if_done(self) -> None:
        """Not at once, since a request that has been read may not have reached its handler yet."""
        idle_since = self._connections.idle_since

        def close_if_still_idle(since: float) -> None:
            # A later time may be only the gap between two pipelined requests.
            if idle_since.get(self) == since:
                self.transport.close()

        if self._has_read_all and self in idle_since:
            asyncio.get_running_loop().call_later(_LINGER_S, close_if_still_idle, idle_since[self])
