"""How fast the cache's hits and misses are when nothing limits them but the machine.

The upstream is one nginx worker. It sends `max-age`, except to the `serve` whose hits are to be
revalidated. Each system's bytes are first checked against their BLAKE3, and the timed clients, curl
and wrk, then throw them away. `Cache-Status` must show that each is the hit or miss that it should
be. The systems take turns, in an order that each round reverses. A figure is the median of the
rounds' ratios, and then their range.

A virtual machine may be slow to touch memory for the first time. So each miss's file is purged
before the next, which can then use the same memory.
"""

import contextlib
import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.checked_clients import download, write
from benchmarks.figures import Figure, program
from benchmarks.gateways import (
    NO_CACHE,
    ROOMY_CACHE,
    checksums_option,
    gateway,
    nginx_cache,
    nginx_origin,
)
from benchmarks.http_clients import speed_and_cache_status, wrk

MB = 10**6
LARGE_BYTES, SMALL_BYTES, SMALL_FILES = 1000 * MB, 1000, 100
CONNECTIONS, SECONDS, MAX_AGE_S = 32, 1, 3600
HIT_ROUNDS, MISS_ROUNDS = 7, 5

FRESH, REVALIDATED, NGINX, SLICED = "fresh hits", "revalidated hits", "nginx", "nginx, sliced"
MISS, CHECKED_MISS = "a miss", "a miss with `--checksums`"
UNCACHED, CHECKED_UNCACHED = f"`{NO_CACHE}`", f"`{NO_CACHE} --checksums`"
HIT_STATUSES = {
    FRESH: "whittlecdn; hit",
    REVALIDATED: "whittlecdn; fwd=stale; detail=hit",
    NGINX: "HIT",
    SLICED: "HIT",
}
MISS_STATUSES = {
    MISS: "whittlecdn; fwd=uri-miss; stored",
    UNCACHED: None,
    CHECKED_MISS: "whittlecdn; fwd=uri-miss; stored",
    CHECKED_UNCACHED: None,
    NGINX: "MISS",
}


def measure():
    for name in ("nginx", "curl", "wrk"):
        program(name)
    with tempfile.TemporaryDirectory() as scratch:
        www = Path(scratch, "www")
        large = write(www, "/large", LARGE_BYTES)
        small = [write(www, f"/small/{number}", SMALL_BYTES) for number in range(SMALL_FILES)]
        checksums = checksums_option(www)
        with nginx_origin(www, MAX_AGE_S) as origin, nginx_origin(www) as without_lifetime:
            yield from _hits(origin, without_lifetime, checksums, large, small)
            yield from _misses(origin, checksums, large)


def _hits(origin, without_lifetime, checksums, large, small):
    def speed(name):
        return _speed(systems[name], large, HIT_STATUSES[name])

    def rate(name):
        return wrk(systems[name].url, [file.path for file in small], CONNECTIONS, SECONDS).requests

    with _started(
        {
            FRESH: gateway([origin], ROOMY_CACHE, checksums),
            NGINX: nginx_cache(origin),
            SLICED: nginx_cache(origin, sliced=True),
            REVALIDATED: gateway([without_lifetime], ROOMY_CACHE, checksums),
        }
    ) as systems:
        for name, system in systems.items():
            for file in large, *small:
                download(system.url, file)
                _expect(download(system.url, file).cache_status, HIT_STATUSES[name])
        os.sync()  # Or the caches would be written out during the rounds.
        for what, shown, take, target in (
            (f"one {large.size / 10**9:g} GB download", "{:,.0f} MB/s", speed, 0.7),
            (f"1 kB requests for {len(small)} files", "{:,.0f}/s", rate, 0.15),
        ):
            rounds = _in_turns(take, list(systems), HIT_ROUNDS)
            yield _figure(what, shown, rounds, FRESH, NGINX, target)
            yield _figure(what, shown, rounds, FRESH, SLICED)
            yield _figure(what, shown, rounds, REVALIDATED, NGINX)


def _misses(origin, checksums, large):
    def purge(name):
        if MISS_STATUSES[name]:
            systems[name].purge()

    def speed(name):
        taken = _speed(systems[name], large, MISS_STATUSES[name])
        purge(name)
        return taken

    with _started(
        {
            MISS: gateway([origin], ROOMY_CACHE),
            UNCACHED: gateway([origin], NO_CACHE),
            CHECKED_MISS: gateway([origin], ROOMY_CACHE, checksums),
            CHECKED_UNCACHED: gateway([origin], NO_CACHE, checksums),
            NGINX: nginx_cache(origin),
        }
    ) as systems:
        for name, system in systems.items():
            download(system.url, large)
            purge(name)
        rounds = _in_turns(speed, list(systems), MISS_ROUNDS)
    what, shown = f"one {large.size / 10**9:g} GB download", "{:,.0f} MB/s"
    yield _figure(what, shown, rounds, MISS, UNCACHED, 0.6)
    yield _figure(what, shown, rounds, CHECKED_MISS, CHECKED_UNCACHED, 0.6)
    yield _figure(what, shown, rounds, MISS, NGINX)


@contextlib.contextmanager
def _started(systems):
    with contextlib.ExitStack() as stack:
        yield {name: stack.enter_context(system) for name, system in systems.items()}


def _speed(system, file, expected):
    speed, status = speed_and_cache_status(system.url + file.path)
    _expect(status, expected)
    return speed / MB


def _expect(status, expected):
    assert status == expected, f"Cache-Status is {status!r}, not {expected!r}"


def _in_turns(take, names, count):
    orders = (names[::-1] if number % 2 else names for number in range(count))
    return [{name: take(name) for name in order} for order in orders]


def _figure(what, shown, rounds, ours, theirs, at_least=None):
    def median(name):
        return shown.format(statistics.median(taken[name] for taken in rounds))

    ratios = [taken[ours] / taken[theirs] for taken in rounds]
    ratio = statistics.median(ratios)
    return Figure(
        f"{what}, {ours}",
        f"{median(ours)} ({ratio:.2f}×; {min(ratios):.2f} to {max(ratios):.2f})",
        f"{theirs}: {median(theirs)}",
        f"at least {at_least}×" if at_least else "",
        ratio >= at_least if at_least else None,
    )
