"""Clients that share a fetch through the cache, beside nginx with `proxy_cache_lock`.

Three mock mirrors are capped in total at 20, 12 and 8 MB/s and answer after 10, 40 and 80 ms.
`serve` has all three and `--checksums`, and nginx has the fastest. Every run has new mirrors and an
empty cache. Every client checks its bytes against the file's BLAKE3.

A crowd: twenty clients of one file start at even intervals over a second. The last finish counts
from the first start. Then the same crowd comes again. The mirrors state no lifetime, so `serve`
revalidates the file, while nginx is told to keep it for an hour.

The order: 16 clients ask for one file, at the same moment as 16 others each ask for a file of their
own of half its size. Plain shortest-first is `serve` itself, patched to rank a fill by its bytes
left, however many clients wait for it.

`serve` and its baseline take turns, and a figure is the median of the rounds. nginx is limited by
its mirror's cap alone, and runs once.
"""

import contextlib
import functools
import os
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.checked_clients import crowd, write
from benchmarks.figures import Figure, program
from benchmarks.gateways import ROOMY_CACHE, checksums_option, gateway, mock_mirrors, nginx_cache

MB = 10**6
RATES, DELAYS_S = (20 * MB, 12 * MB, 8 * MB), (0.01, 0.04, 0.08)
CROWD, CROWD_BYTES, SPREAD_S = 20, 200 * MB, 1
SHARERS, SHARED_BYTES = 16, 40 * MB
ROUNDS = 3

_PATCH_WAS_USED = "ranked a shared fill by its bytes alone"
_SHORTEST_FIRST = f"""
import functools, sys
from whittlecdn.delivery.transfer.download import Download

report_once = functools.cache(lambda: print({_PATCH_WAS_USED!r}, file=sys.stderr, flush=True))

def left(download):
    if download.clients > 1:
        report_once()
    return download.unrequested

Download.left_per_client = property(left)
"""


class CrowdRun(NamedTuple):
    sent: float
    worst_first_byte_s: float
    last_finish_s: float
    median_s: float
    median_again_s: float


def measure():
    program("nginx")
    with tempfile.TemporaryDirectory() as scratch:
        www = Path(scratch, "www")
        large, shared = write(www, "/large", CROWD_BYTES), write(www, "/shared", SHARED_BYTES)
        own = [write(www, f"/own-{number}", SHARED_BYTES // 2) for number in range(SHARERS)]
        ours = functools.partial(_whittlecdn, checksums_option(www))
        yield from _crowd(www, large, ours)
        yield from _order(www, [(0, file) for each in own for file in (each, shared)], ours)


def _crowd(www, file, ours):
    alone, runs = [], []
    for _ in range(ROUNDS):
        alone.append(_mean_s(www, [(0, file)], ours))
        runs.append(_crowd_run(www, file, ours))
    alone_s = statistics.median(alone)
    typical = CrowdRun(*map(statistics.median, zip(*runs, strict=True)))
    rivals = {name: _crowd_run(www, file, system) for name, system in _NGINX.items()}

    def figure(what, field, shown, *baselines, target="", most=None):
        value = getattr(typical, field)
        theirs = (f"{name}: {shown(getattr(run, field))}" for name, run in rivals.items())
        return Figure(
            f"{CROWD} clients of one {file.size // MB} MB file, {what}",
            shown(value),
            "; ".join([*baselines, *theirs]),
            target,
            value <= most if target else None,
        )

    seconds = "{:.2f} s".format
    yield figure(
        "bytes that the mirrors sent",
        "sent",
        lambda sent: f"{sent / MB:.1f} MB ({sent / file.size:.3f}×)",
        target="at most 1.05× the file",
        most=1.05 * file.size,
    )
    yield figure(
        "worst time to the first byte", "worst_first_byte_s", seconds, target="at most 1 s", most=1
    )
    yield figure(
        "last finish",
        "last_finish_s",
        lambda last_s: f"{last_s:.2f} s ({last_s / alone_s:.2f}×)",
        f"one client alone: {alone_s:.2f} s",
        target="at most 1.25×",
        most=1.25 * alone_s,
    )
    yield figure("median time", "median_s", seconds)
    yield figure("median time again later", "median_again_s", seconds)


def _crowd_run(www, file, system):
    requests = [(SPREAD_S * number / (CROWD - 1), file) for number in range(CROWD)]
    with mock_mirrors(www, RATES, DELAYS_S) as mirrors, system(mirrors) as url:
        first = crowd(url, requests)
        sent = sum(each.sent for each in mirrors)
        again = crowd(url, requests)
    return CrowdRun(
        sent,
        max(each.first_byte_s for each in first),
        max(at + each.total_s for (at, _), each in zip(requests, first, strict=True)),
        *(statistics.median(each.total_s for each in run) for run in (first, again)),
    )


def _order(www, requests, ours):
    systems = ours, functools.partial(_shortest_first, ours)
    rounds = [[_mean_s(www, requests, system) for system in systems] for _ in range(ROUNDS)]
    mean_s, plain_s = map(statistics.median, zip(*rounds, strict=True))
    name = f"mean time of {SHARERS} clients of one file and {SHARERS} of files of half its size"
    rivals = {rival: _mean_s(www, requests, system) for rival, system in _NGINX.items()}
    yield Figure(
        name,
        f"{mean_s:.2f} s ({mean_s / plain_s:.2f}×)",
        f"plain shortest-first: {plain_s:.2f} s",
        "at most 0.65×",
        mean_s <= 0.65 * plain_s,
    )
    for rival, theirs in rivals.items():
        yield Figure(name, f"{mean_s:.2f} s ({mean_s / theirs:.2f}×)", f"{rival}: {theirs:.2f} s")


def _mean_s(www, requests, system):
    with mock_mirrors(www, RATES, DELAYS_S) as mirrors, system(mirrors) as url:
        return statistics.mean(each.total_s for each in crowd(url, requests))


# Each system takes the mirrors and yields its address.


@contextlib.contextmanager
def _whittlecdn(checksums, mirrors, patched_by=None):
    with gateway([each.url for each in mirrors], ROOMY_CACHE, checksums, env=patched_by) as ours:
        yield ours.url
        assert (_PATCH_WAS_USED in ours.process.stderr) == bool(patched_by), "the wrong order ran"


@contextlib.contextmanager
def _shortest_first(ours, mirrors):
    with tempfile.TemporaryDirectory() as scratch:
        # Python imports a module of this name as it starts.
        Path(scratch, "sitecustomize.py").write_text(_SHORTEST_FIRST)
        path = os.pathsep.join(filter(None, [scratch, os.environ.get("PYTHONPATH")]))
        with ours(mirrors, patched_by={"PYTHONPATH": path}) as url:
            yield url


@contextlib.contextmanager
def _nginx(mirrors, *, sliced):
    with nginx_cache(mirrors[0].url, sliced=sliced) as theirs:
        yield theirs.url


_NGINX = {
    "nginx": functools.partial(_nginx, sliced=False),
    "nginx, sliced": functools.partial(_nginx, sliced=True),
}
