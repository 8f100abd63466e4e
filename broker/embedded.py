"""The embedded broker: amqtt on loopback, in a process of its own.

`python -m whittlecdn.broker.embedded PORT` prints its port once it listens, and ends when its
standard input does.
"""

import asyncio
import contextlib
import logging
import os
import socket
import sys
from collections.abc import AsyncIterator

from whittlecdn.broker.address import LOOPBACK, BrokerAddress
from whittlecdn.broker.children import child_process, when_parent_ends
from whittlecdn.scheduling.errors import RunError


def free_port() -> int:
    """A loopback port to listen on shortly, with SO_REUSEADDR as servers usually have it.

    It is left in TIME_WAIT, so that for a minute the system gives it to nobody else.
    """
    with socket.create_server((LOOPBACK, 0)) as listener:
        address = listener.getsockname()
        with socket.create_connection(address):
            listener.accept()[0].close()
        return int(address[1])


@contextlib.asynccontextmanager
async def embedded_broker() -> AsyncIterator[BrokerAddress]:
    """A broker on a free port for the length of the block. It is restarted if it dies."""
    port = free_port()
    listening = asyncio.Event()

    async def keep_running() -> None:
        while True:
            async with child_process(__name__, str(port)) as process:
                assert process.stdout is not None
                if not await process.stdout.readline():
                    return
                listening.set()
                await process.wait()

    keeper = asyncio.create_task(keep_running())
    keeper.add_done_callback(lambda _: listening.set())
    try:
        await listening.wait()
        if keeper.done():
            raise RunError("the embedded broker did not start")
        yield BrokerAddress(LOOPBACK, port)
    finally:
        keeper.cancel()
        await asyncio.wait([keeper])


async def _serve(port: int) -> None:
    from amqtt.broker import Broker

    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}}
    await Broker({"listeners": listeners, "plugins": anonymous}).start()
    print(port, flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    # amqtt logs every client that vanishes as an error; the agents report what matters.
    logging.disable()
    # It holds nothing worth a slow shutdown.
    when_parent_ends(lambda: os._exit(0))
    asyncio.run(_serve(int(sys.argv[1])))
