"""The HTTP server that queues and servers share."""

import asyncio
import contextlib
import time
from urllib.parse import urlsplit

from aiohttp import web

from tests.support.virtual import recording_log
from whittlecdn.agents.runtime.connections import ClientConnections
from whittlecdn.agents.runtime.sockets import listen
from whittlecdn.broker.address import LOOPBACK
from whittlecdn.delivery.http.listener import _SHUTDOWN_S, serving


async def test_a_reply_that_ends_just_as_the_time_to_stop_runs_out_logs_nothing(capsys):
    has_begun = asyncio.Event()

    async def handle(_):
        has_begun.set()
        # A busy process, whose next step finds both timers due.
        asyncio.get_running_loop().call_later(_SHUTDOWN_S / 2, time.sleep, _SHUTDOWN_S)
        await asyncio.sleep(0.9 * _SHUTDOWN_S)
        return web.Response(text="done")

    async with serving(ClientConnections(recording_log([])), handle) as ports:
        ports.open(listener := listen(LOOPBACK, 0))
        reader, writer = await asyncio.open_connection(LOOPBACK, urlsplit(listener.url).port)
        writer.write(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
        await has_begun.wait()
    with contextlib.closing(writer):
        assert (await reader.read()).endswith(b"done")
    assert not capsys.readouterr().err
