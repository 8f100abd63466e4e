"""What a flood of other downloads does to one that is urgent, or merely large.

Two 10 MB/s servers hold `bulk` (cost 1, 5 MB) and `urgent` (cost 1,000, 20 MB). The urgent file is
timed alone, beside 20 clients that loop on bulk, and after ten seconds of 50 new bulk downloads a
second, which is 12 times what the servers can send. For unequal placement, each server also holds
a file type of its own, which makes `sized` count queues' lengths.

For starvation, a 20 MB download shares one queue with eight clients that loop on a 1 MB file. Then
a 6 MB download has a queue to itself, but shares two 2 MB/s servers with 16 clients that loop on a
400 kB file in another queue of the same cost.
"""

import asyncio
import contextlib
import itertools
import math
import tempfile
import time
from pathlib import Path

import aiohttp

from benchmarks.figures import Figure
from testkit.downloads import serve, write_file
from whittlecdn.agents.runtime.connections import raise_open_file_limit
from whittlecdn.scheduling.order import FLOOR

MB = 10**6
PATIENCE_S = 15
LOOPING_CLIENTS, SMALL_CLIENTS, RIVAL_CLIENTS, FLOOD_PER_S = 20, 8, 16, 50
SITE = """
servers = { s1.rate = "10 MB/s", s2.rate = "10 MB/s" }
files.bulk = { paths = "/bulk/*", servers = ["s1", "s2"], cost = 1 }
files.urgent = { paths = "/urgent", servers = ["s1", "s2"], cost = 1000 }
"""
IDLE_TYPES = """
files.left = { paths = "/left", servers = "s1" }
files.right = { paths = "/right", servers = "s2" }
"""


def measure():
    raise_open_file_limit()
    yield from _priority_and_guard()
    yield _floor()


def _priority_and_guard():
    with tempfile.TemporaryDirectory() as scratch:
        www, site = Path(scratch, "www"), Path(scratch, "site.toml")
        site.write_text(SITE)
        for path, size in {"urgent": 20, "bulk/1": 1, "bulk/5": 5, "bulk/20": 20}.items():
            write_file(www / path, size * MB)

        def timed(path, flood, after_s, *options):
            with serve(www, f"--scenario={site}", *options) as (_, url):
                return asyncio.run(_beside(url, path, flood, after_s))

        alone, _ = timed("/urgent", _looping(0, ""), 0)
        for name, flood, after_s, more in (
            (f"{LOOPING_CLIENTS} looping clients", _looping(LOOPING_CLIENTS, "/bulk/5"), 5, ""),
            (f"{FLOOD_PER_S} new clients a second", _open_loop, 10, ""),
            ("the same, with unequal placement", _open_loop, 10, IDLE_TYPES),
        ):
            site.write_text(SITE + more)
            seconds, _ = timed("/urgent", flood, after_s)
            whittle, _ = timed("/urgent", flood, after_s, "--policy=whittle")
            yield Figure(
                f"the urgent file beside {name}",
                f"{_shown(seconds)} ({seconds / alone:.2f} times)",
                f"alone: {_shown(alone)}; `whittle`: {_shown(whittle)}",
                "at most 1.5 times",
                seconds <= 1.5 * alone,
            )
        share, lightly_guarded = (
            timed("/bulk/20", _looping(SMALL_CLIENTS, "/bulk/1"), 1, *options)[1]
            * (SMALL_CLIENTS + 1)
            for options in ([], ["--guard=0.05"])
        )
        yield Figure(
            f"a large download's part of an equal share, beside {SMALL_CLIENTS} looping clients",
            f"{share:.0%}",
            f"`--guard 0.05`: {lightly_guarded:.0%}",
            "at least 20%",
            share >= 0.2,
        )


def _floor():
    with tempfile.TemporaryDirectory() as www:
        write_file(Path(www, "small/file"), 400_000)
        write_file(Path(www, "large/file"), 6 * MB)
        with serve(www, "--servers=2", "--rate=2MB/s") as (_, url):
            flood = _looping(RIVAL_CLIENTS, "/small/file")
            seconds, part = asyncio.run(_beside(url, "/large/file", flood, 1))
    share = 2 * part
    return Figure(
        f"a waiting queue's part of its share by cost, beside {RIVAL_CLIENTS} looping clients",
        f"{share:.0%} ({_shown(seconds)})",
        f"the floor: {FLOOR:.0%}",
        "at least 20%",
        share >= 0.2,
    )


async def _beside(url, path, flood, after_s):
    """The download's time, infinite if it was given up; and its part of all bytes meanwhile."""
    received = {}

    async def get(path):
        async with session.get(path, raise_for_status=True) as response:
            async for data in response.content.iter_any():
                received[path] = received.get(path, 0) + len(data)

    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(url, connector=connector) as session:
        flooding = asyncio.create_task(flood(get))
        await asyncio.sleep(after_s)
        received.clear()
        began, seconds = time.monotonic(), math.inf
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(get(path), PATIENCE_S)
            seconds = time.monotonic() - began
        flooding.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await flooding
    return seconds, received.get(path, 0) / sum(received.values())


def _looping(clients, path):
    async def loop(get):
        while True:
            await get(path)

    async def flood(get):
        await asyncio.gather(*(loop(get) for _ in range(clients)))

    return flood


async def _open_loop(get):
    began = time.monotonic()
    async with asyncio.TaskGroup() as downloads:
        for number in itertools.count():
            await asyncio.sleep(began + number / FLOOD_PER_S - time.monotonic())
            downloads.create_task(get("/bulk/5"))


def _shown(seconds):
    return f"{seconds:.2f} s" if seconds < math.inf else f"over {PATIENCE_S} s"
