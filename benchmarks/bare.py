"""A cluster's messages between plain aiomqtt clients with no logic: the baseline of live figures.

    python -m benchmarks.bare ROLE PORT [REQUESTS_PER_S WALL_S]

A request makes an index, a grant, a second index with an outcome, and a second grant, as it does
in a real cluster. The payloads are real ones, made once.
"""

import asyncio
import contextlib
import random
import socket
import sys
import time

import aiomqtt

from benchmarks.live import TOPICS, mosquitto
from testkit.processes import Process, wait_for
from whittlecdn.broker.address import LOOPBACK
from whittlecdn.protocol.messages import Grant, Index, Outcome, Request
from whittlecdn.protocol.packets import encode
from whittlecdn.protocol.topics import ANY

SENDER = "0123456789ab"
FILE_TYPES = 1000


def payload(message):
    return next(encode(SENDER, iter([100_000]), [message]))


def index(length):
    bids = {f"s{j}": (1, -4.17438727) for j in range(3 * length)}
    counters = {"arrived": 100, "done": 99, "refused": 0, "cost": 1e3 / 7, "clock": 1e4 / 7}
    return payload(Index(file="f1", length=length, bids=bids, granted={}, **counters))


REQUEST = payload(Request(file="f1", id=100_000, size=1 / 7, floor=100_000))
OUTCOME = payload(Outcome(to=SENDER, file="f1", id=100_000, time=1 / 7))
WAITING, EMPTY = index(1), index(0)
GRANTED, CUT = (payload(Grant(file="f1", server="s1", rate=n, length=n)) for n in (1, 0))


async def heard(client, *kinds):
    """The subject and payload of each message of these kinds."""
    for kind in kinds:
        await client.subscribe(TOPICS.about(kind, ANY))
    print("ready", flush=True)
    async for message in client.messages:
        yield message.topic.value.rpartition("/")[2], message.payload


async def queue(client):
    async for file, said in heard(client, Request, Grant):
        if said == GRANTED:
            await client.publish(TOPICS.about(Index, file), EMPTY)
            await client.publish(TOPICS.about(Outcome, file), OUTCOME)
        elif said != CUT:
            await client.publish(TOPICS.about(Index, file), WAITING)


async def server(client):
    async for file, said in heard(client, Index):
        await client.publish(TOPICS.about(Grant, file), GRANTED if said == WAITING else CUT)


async def load(client, requests_per_s, wall_s):
    async def listen():
        async for _ in heard(client, Outcome):
            pass

    rng, listener = random.Random(1), asyncio.create_task(listen())
    due = time.monotonic()
    for _ in range(round(requests_per_s * wall_s)):
        due += rng.expovariate(requests_per_s)
        if (wait_s := due - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        await client.publish(TOPICS.about(Request, f"f{rng.randrange(FILE_TYPES)}"), REQUEST)
    listener.cancel()


async def main(role, port, *numbers):
    no_delay = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    async with aiomqtt.Client(LOOPBACK, int(port), socket_options=[no_delay]) as client:
        await {"queue": queue, "server": server, "load": load}[role](client, *map(float, numbers))


class BareCluster(contextlib.ExitStack):
    """Stands in for a `LiveCluster`."""

    def __init__(self, requests_per_s):
        super().__init__()
        self._requests_per_s = requests_per_s

    def __enter__(self):
        self.broker = self.enter_context(mosquitto())
        self.queues, self.servers = self._start("queue"), self._start("server")
        return self

    def start_load(self, wall_s):
        return self._start("load", self._requests_per_s, wall_s)

    def _start(self, role, *numbers):
        command = [sys.executable, "-m", __spec__.name, role, self.broker.port, *numbers]
        process = self.enter_context(Process(command))
        wait_for(lambda: process.stdout, f"the bare {role}")
        return process


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
