"""Pooling mirrors with `whittlecdn serve --upstream`, beside the latest release, aria2 and nginx.

Three mock mirrors, threads of this process, are capped in total at 24, 12 and 4 MB/s and answer
after 10, 40 and 80 ms. Every run has new mirrors and a new proxy, which is given nothing but their
URLs. The client of a proxy is plain curl. Times include starting the client, and every download's
checksum is compared. The release has no cache, so today's code runs with none.

One download: 300 MB. nginx's `least_conn` picks one mirror, and the fastest is first in its list.
Today's code also makes this download as a miss, with its cache on and empty.

Settling: 3 s into the same download, the fastest mirror drops to a tenth, or dies. The rate is
what curl receives from 3 s after that to the end, against the sum of the caps that are left.

Load: 168 requests arrive at seeded, uniformly random times in 60 s, which is a Poisson process
given its count. Their sizes are 42 quantiles of an exponential distribution with a mean of 10 MB,
shuffled, so the load is 70%. Each has a path and a client process of its own, and all systems get
the same requests. With so few, the p99 lies between the second and third longest times.

Today's code and the release take turns, in an order that each round reverses. A single download is
limited by the mirrors' caps and varies little, so its figure is the mean of two rounds. Under load,
which the machine's drift does affect, each burst of requests between two lulls is a round.

Overhead: the body bytes that the mirrors wrote to their sockets, over those that clients received.
"""

import contextlib
import functools
import hashlib
import itertools
import math
import statistics
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from typing import NamedTuple

from benchmarks.figures import MOST_LOSS, Figure, program, released_code
from benchmarks.gateways import NO_CACHE, ROOMY_CACHE, gateway, mock_mirrors
from testkit.downloads import checksum
from testkit.nginx import nginx
from testkit.release import LATEST_RELEASE
from whittlecdn.broker.embedded import LOOPBACK, free_port

MB = 10**6
RATES, DELAYS_S = (24 * MB, 12 * MB, 4 * MB), (0.01, 0.04, 0.08)
LARGE_BYTES, LEAST_SHARE = 300 * MB, 0.9
FAULT_AT_S, SETTLE_S = 3, 3
LOAD, MEAN_BYTES, SIZES, SECONDS, SEED = 0.7, 10 * MB, 42, 60, 1
ARIA2_TUNED = "-s12", "-x4", "-k1M"
LONGEST_S = 600
ROUNDS = 2
LULL_S = 0.3


class File(NamedTuple):
    name: str
    size: int
    checksum: str


def measure():
    for name in ("curl", "aria2c", "nginx"):
        program(name)
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as code:
        www = Path(scratch)
        released = functools.partial(_serve, **released_code(LATEST_RELEASE, Path(code)))
        versions = _whittlecdn, released
        large = _write(www, "large", LARGE_BYTES)
        yield from _one_download(www, large, versions)
        yield from _settling(www, large, versions, "drops to a tenth", _slow_down, RATES[0] / 10)
        yield from _settling(www, large, versions, "dies", lambda fastest: fastest.kill(), 0)
        yield from _under_load(www, _write_requests(www), versions)


def _orders(systems):
    return itertools.cycle([systems, systems[::-1]])


def _in_turns(run, versions):
    """The mean speed of each version, and the mirrors of today's first run."""
    runs = {version: [] for version in versions}
    for order in itertools.islice(_orders(versions), ROUNDS):
        for version in order:
            runs[version].append(run(version))
    speeds = [statistics.mean(speed for speed, _ in each) for each in runs.values()]
    return *speeds, runs[_whittlecdn][0][1]


def _beside_release(what, speed, released):
    return Figure(
        what,
        f"{speed / MB:.1f} MB/s ({speed / released - 1:+.1%})",
        f"the release: {released / MB:.1f} MB/s",
        f"at most {MOST_LOSS:.0%} less",
        speed >= (1 - MOST_LOSS) * released,
    )


def _one_download(www, file, versions):
    def run(system, *options):
        with mock_mirrors(www, RATES, DELAYS_S) as mirrors, system(mirrors, *options) as command:
            return file.size / _timed(command, file), mirrors

    def shown(speed):
        return f"{speed / MB:.1f} MB/s ({speed / sum(RATES):.0%})"

    speed, released, mirrors = _in_turns(run, versions)
    missed, mirrors_of_miss = run(_serve, ROOMY_CACHE)
    others = {
        "aria2": run(_aria2)[0],
        f"aria2 {' '.join(ARIA2_TUNED)}": run(_aria2, *ARIA2_TUNED)[0],
        "nginx least_conn": run(_least_conn)[0],
    }
    name = f"{file.size // MB} MB from mirrors of {sum(RATES) // MB} MB/s in all"
    yield Figure(
        name,
        shown(speed),
        "; ".join(f"{rival}: {shown(theirs)}" for rival, theirs in others.items()),
        f"at least {LEAST_SHARE:.0%}",
        speed >= LEAST_SHARE * sum(RATES),
    )
    yield _beside_release(name, speed, released)
    yield _overhead("one download", mirrors, file.size)
    yield Figure(
        f"{name}, as a miss with the cache on",
        shown(missed),
        f"with no cache: {shown(speed)}",
        f"at least {LEAST_SHARE:.0%}",
        missed >= LEAST_SHARE * sum(RATES),
    )
    yield _overhead("one miss", mirrors_of_miss, file.size)


def _slow_down(fastest):
    fastest.behaviour.rate /= 10


def _settled_speed(www, file, fault, system):
    digest, late_bytes = hashlib.sha256(), 0
    with mock_mirrors(www, RATES, DELAYS_S) as mirrors, system(mirrors) as command:
        timer = threading.Timer(FAULT_AT_S, fault, [mirrors[0]])
        with subprocess.Popen(command(file.name, "-"), stdout=subprocess.PIPE) as curl:
            timer.start()
            settled_at = time.monotonic() + FAULT_AT_S + SETTLE_S
            while data := curl.stdout.read1(MB):
                digest.update(data)
                if time.monotonic() > settled_at:
                    late_bytes += len(data)
            speed = late_bytes / (time.monotonic() - settled_at)
        timer.join()
    assert (curl.returncode, digest.hexdigest()) == (0, file.checksum), "wrong bytes"
    return speed, mirrors


def _settling(www, file, versions, what, fault, rate_after):
    left = rate_after + sum(RATES[1:])
    run = functools.partial(_settled_speed, www, file, fault)
    speed, released, mirrors = _in_turns(run, versions)
    name = f"rate from {SETTLE_S} s after the fastest mirror {what}"
    yield Figure(
        name,
        f"{speed / MB:.1f} MB/s ({speed / left:.0%})",
        f"what is left: {left / MB:.1f} MB/s",
        "at least 85%",
        speed >= 0.85 * left,
    )
    yield _beside_release(name, speed, released)
    yield _overhead(f"a mirror {what}", mirrors, file.size)


def _under_load(www, requests, versions):
    (ours, mirrors), (released, _) = _replay(www, _bursts(requests), versions)
    [(balanced, _)] = _replay(www, [requests], [_least_conn])
    [(split, _)] = _replay(www, [requests], [lambda mirrors: _aria2(mirrors, *ARIA2_TUNED)])
    mean = statistics.mean
    for name, of, rival, theirs, target, share in (
        ("mean", mean, "nginx least_conn", balanced, "at most half", 0.5),
        ("mean", mean, "one aria2 for each client", split, "lower", 1),
        ("mean", mean, "the release", released, f"at most {MOST_LOSS:.0%} more", 1 + MOST_LOSS),
        ("p99", _p99, "nginx least_conn", balanced, "", None),
        ("p99", _p99, "one aria2 for each client", split, "", None),
        ("p99", _p99, "the release", released, "", None),
    ):
        ratio = of(ours) / of(theirs)
        yield Figure(
            f"{name} download time at {LOAD:.0%} load",
            f"{of(ours):.2f} s ({ratio - 1:+.1%})",
            f"{rival}: {of(theirs):.2f} s",
            target,
            ratio <= share if target else None,
        )
    yield _overhead("under load", mirrors, sum(file.size for _, file in requests))


def _bursts(requests):
    """The requests, cut where pooled mirrors would be idle, so that a pause relieves no queue."""
    bursts, done_at = [], -math.inf
    for at, file in requests:
        if at > done_at + LULL_S:
            bursts.append([])
        bursts[-1].append((at, file))
        done_at = max(done_at, at) + file.size / sum(RATES)
    return bursts


def _replay(www, bursts, systems):
    """For each system, each request's time and the mirrors that served them."""
    with contextlib.ExitStack() as stack:
        mirrors = {
            system: stack.enter_context(mock_mirrors(www, RATES, DELAYS_S)) for system in systems
        }
        commands = {system: stack.enter_context(system(mirrors[system])) for system in systems}
        times = {system: [] for system in systems}
        for burst, order in zip(bursts, _orders(systems), strict=False):
            for system in order:
                times[system] += _times(commands[system], burst)
    return [(times[system], mirrors[system]) for system in systems]


def _times(command, requests):
    with ThreadPoolExecutor(len(requests)) as pool:
        began_at, downloads = time.monotonic() - requests[0][0], []
        for at, file in requests:
            time.sleep(max(0, began_at + at - time.monotonic()))
            downloads.append(pool.submit(_timed, command, file))
        return [download.result() for download in downloads]


def _p99(times):
    return statistics.quantiles(times, n=100, method="inclusive")[-1]


def _overhead(when, mirrors, received):
    excess = sum(each.sent for each in mirrors) / received - 1
    return Figure(
        f"bytes from mirrors over bytes to clients, {when}",
        f"{excess:+.2%}",
        target="at most 3% more",
        met=excess <= 0.03,
    )


def _timed(command, file):
    with tempfile.TemporaryDirectory() as scratch:
        began_at = time.monotonic()
        # With a pipe to wait on, a timeout does not make `run` poll, which would blur the time.
        done = subprocess.run(
            command(file.name, "got"), cwd=scratch, capture_output=True, timeout=LONGEST_S
        )
        seconds = time.monotonic() - began_at
        assert done.returncode == 0, done
        with Path(scratch, "got").open("rb") as got:
            assert hashlib.file_digest(got, "sha256").hexdigest() == file.checksum, "wrong bytes"
    return seconds


# Each system yields a function from a file's name and an output's to its client's command.


@contextlib.contextmanager
def _serve(mirrors, *options, **variables):
    with gateway([each.url for each in mirrors], *options, env=variables) as ours:
        yield _curl(ours.url)


def _whittlecdn(mirrors):
    return _serve(mirrors, NO_CACHE)


@contextlib.contextmanager
def _least_conn(mirrors):
    port = free_port()
    members = " ".join(f"server {each.url.removeprefix('http://')};" for each in mirrors)
    settings = f"""
        proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off;
        proxy_buffer_size 256k; proxy_buffers 4 256k;
        upstream mirrors {{ least_conn; {members} keepalive 64; }}
        server {{ listen {LOOPBACK}:{port}; location / {{ proxy_pass http://mirrors; }} }}
    """
    with nginx(settings, [port]):
        yield _curl(f"http://{LOOPBACK}:{port}")


@contextlib.contextmanager
def _aria2(mirrors, *options):
    # Filling the file with zeros first would cost time that has nothing to do with mirrors.
    start = program("aria2c"), "--no-conf", "--quiet", "--file-allocation=none", *options
    yield lambda name, out: [*start, "-o", out, *(f"{each.url}/{name}" for each in mirrors)]


def _curl(url):
    start = program("curl"), "-sSf", "--max-time", str(LONGEST_S)
    return lambda name, out: [*start, "-o", out, f"{url}/{name}"]


def _write(www, name, size):
    random = Random(name)
    # `randbytes` cannot make more than 256 MB at a time.
    content = b"".join(random.randbytes(min(MB, size - at)) for at in range(0, size, MB))
    (www / name).write_bytes(content)
    return File(name, size, checksum(content))


def _write_requests(www):
    """When each request arrives, and for what file."""
    random = Random(SEED)
    shapes = [-math.log((number + 0.5) / SIZES) for number in range(SIZES)]
    scale = MEAN_BYTES / statistics.mean(shapes)
    files = [_write(www, f"size-{at}", round(scale * shape)) for at, shape in enumerate(shapes)]
    count = round(LOAD * sum(RATES) * SECONDS / MEAN_BYTES)
    requests = []
    for number in range(count):
        file, name = files[number % SIZES], f"request-{number}"
        # A new name, so that no system gains from what it remembers of a path.
        (www / name).hardlink_to(www / file.name)
        requests.append((random.uniform(0, SECONDS), file._replace(name=name)))
    return sorted(requests)
