"""Listening for HTTP: the socket, aiohttp's server on it, and plain answers."""

import contextlib
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from http import HTTPStatus

from aiohttp import web
from aiohttp.http import HttpProcessingError

from whittlecdn.scheduling.errors import InputError

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

KEEPALIVE_S = 75
SEND_TIMEOUT_S = 300
"""A client that accepts nothing for this long is cut off."""

_BACKLOG = 4096
_MOST_OPEN_FILES = 2**20
_UNSENT_BYTES = 2**18
_SHUTDOWN_S = 0.2
_EXTRA_HEADERS = {
    HTTPStatus.METHOD_NOT_ALLOWED: {"Allow": "GET, HEAD"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
}


def bind(host: str, port: int) -> socket.socket:
    """Clients that connect before `serving` begins wait for it."""
    if not host.strip():
        raise InputError("--host is empty; 0.0.0.0 means every interface")
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such host"
        raise InputError(f"cannot listen on {host} port {port}: {cause}") from None
    # Else the kernel takes megabytes for a stalled client before we learn that it has stalled.
    with contextlib.suppress(AttributeError, OSError):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def free_urls(host: str, names: Iterable[str]) -> dict[str, str]:
    """A different free port for each name."""
    with contextlib.ExitStack() as stack:
        return {name: url_of(stack.enter_context(bind(host, 0))) for name in names}


@contextlib.asynccontextmanager
async def serving(listener: socket.socket, handler: Handler) -> AsyncIterator[None]:
    """A handler is cancelled when its client hangs up."""
    allow_many_connections()
    logger = logging.Logger(__name__)
    logger.addFilter(_is_our_fault)
    server = web.Server(
        handler,
        handler_cancellation=True,
        access_log=None,
        logger=logger,
        keepalive_timeout=KEEPALIVE_S,
    )
    runner = web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_S)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, backlog=_BACKLOG).start()
        yield
    finally:
        await runner.cleanup()


def allow_many_connections() -> None:
    """The usual soft limit of 1,024 open files is far below a full queue."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def plain(status: HTTPStatus, why: str = "") -> web.Response:
    """`why` is never a client's text."""
    text = f"{status.value} {status.phrase}{why and ': '}{why}\n"
    return web.Response(status=status, text=text, headers=_EXTRA_HEADERS.get(status))


def break_off(request: web.BaseRequest) -> None:
    """Reset the connection, so that no client takes part of a body for the whole."""
    if request.transport:
        request.transport.abort()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for every malformed request, with the client's text in it."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
