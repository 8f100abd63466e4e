"""Real files through `whittlecdn serve`: pooling, the rate limit and memory.

Pooling: curl downloads a 2 GB file, never asked for before, from three 20 MB/s servers, while each
process's resident memory is sampled. The file is sparse, apart from a random block every 16 MB.

Rate limit: eight clients ask one server for pieces as fast as it answers, in bursts with pauses,
which is the worst case for a token bucket. Every one-second window of arrivals is summed.
"""

import asyncio
import bisect
import os
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import psutil
from blake3 import blake3

from benchmarks.figures import Figure, program
from testkit.downloads import serve

MB = 10**6
RATE = 20 * MB
HUGE_BYTES = 2000 * MB


def measure():
    with tempfile.TemporaryDirectory() as scratch:
        www, saved = Path(scratch, "www"), Path(scratch, "cluster.toml")
        www.mkdir()
        _write_sparse(www / "huge", HUGE_BYTES)
        with serve(www, "--servers=3", f"--rate={RATE}", f"--save-scenario={saved}") as cluster:
            yield from _pooling(*cluster, www / "huge")
            yield _rate_limit(tomllib.loads(saved.read_text())["servers"]["s1"]["url"])


def _write_sparse(path, size):
    with path.open("wb") as file:
        file.truncate(size)
        for at in range(0, size, 16 * MB):
            file.seek(at)
            file.write(os.urandom(4096))


def _pooling(process, url, file):
    parent = psutil.Process(process.pid)
    processes = [parent, *parent.children()]
    before = [each.memory_info().rss for each in processes]
    growth, digest, sample_at = 0, blake3(), 0
    started = time.monotonic()
    with subprocess.Popen([program("curl"), "-sf", f"{url}/huge"], stdout=subprocess.PIPE) as curl:
        while data := curl.stdout.read(MB):
            digest.update(data)
            if time.monotonic() > sample_at:
                sample_at = time.monotonic() + 0.25
                sizes = zip(processes, before, strict=True)
                growth = max(growth, *(each.memory_info().rss - was for each, was in sizes))
    speed = HUGE_BYTES / (time.monotonic() - started)
    assert digest.digest() == blake3().update_mmap(file).digest(), "wrong bytes"
    yield Figure(
        "one download from three 20 MB/s servers",
        f"{speed / MB:.1f} MB/s",
        "60 MB/s",
        "at least 90%",
        speed >= 0.9 * 3 * RATE,
    )
    yield Figure(
        "most memory that a 2 GB file adds to a process",
        f"{growth / MB:.0f} MB",
        target="under 100 MB",
        met=growth < 100 * MB,
    )


def _rate_limit(url):
    piece = RATE // 100
    times = []
    for _ in range(3):
        time.sleep(0.3)
        times += _hammer(url, f"Range: bytes=0-{piece - 1}", connections=8, seconds=1.5)
    times.sort()
    most = piece * max(bisect.bisect_left(times, at + 1) - first for first, at in enumerate(times))
    return Figure(
        "most that a 20 MB/s server sends in any second",
        f"{most / MB:.1f} MB",
        "20 MB",
        "at most 5% more",
        most <= 1.05 * RATE,
    )


def _hammer(url, header, connections, seconds):
    """When each request ended."""
    address, done = urlsplit(url), []

    async def client(until):
        reader, writer = await asyncio.open_connection(address.hostname, address.port, limit=MB)
        while time.monotonic() < until:
            writer.write(f"GET /huge HTTP/1.1\r\nHost: bench\r\n{header}\r\n\r\n".encode())
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 20"), head
            await reader.readexactly(int(head.split(b"Content-Length:")[1].split()[0]))
            done.append(time.monotonic())
        writer.close()

    async def clients():
        until = time.monotonic() + seconds
        await asyncio.gather(*(client(until) for _ in range(connections)))

    asyncio.run(clients())
    return done
