"""Reading logs: lines a second in each format, how `fit` scales, and how soon it refuses.

Speeds are of the whole of `fit` on 100,000 made-up lines, in CPU time and the best of three,
beside a loop that only splits the same lines into words. The lines come two a second, and half
have a path that is never seen again, the worst case for memory. Scaling compares 100,000 lines
with 1,000,000; memory is the peak of the `whittlecdn fit` process. Refusals are timed from
outside, beside `fit` on a log of eight lines.
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.figures import Figure
from testkit import log_samples as samples
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.logs.reader import Logs

LINES = 100_000
TARGET_LINES_PER_SECOND = 100_000
FORMATS = {
    "Common Log Format": samples.common,
    "combined": samples.combined,
    "CloudFront": samples.cloudfront,
    "Squid": samples.squid,
    "nginx JSON": samples.nginx_json,
    "Caddy JSON": samples.caddy,
    "CSV": samples.csv,
}


def write_log(path, writer, lines):
    rng = random.Random(1)
    with path.open("w", encoding="utf-8") as file:
        file.write(samples.HEADERS[writer])
        for number in range(lines):
            name = f"once/{number}" if number % 2 else f"often/{int(rng.paretovariate(0.5))}"
            size, status = 1 + int(rng.lognormvariate(9, 2)), 304 if rng.random() < 0.1 else 200
            entry = samples.Entry(samples.START + number / 2, f"/{name}.jpg", size, status=status)
            file.write(writer(entry) + "\n")
    return path


def cpu_seconds(work, repeats=3):
    def once():
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def fit_seconds(path, repeats=3):
    return cpu_seconds(lambda: fit_scenario(Logs([path])), repeats)


def split_seconds(path):
    def split():
        with path.open(encoding="utf-8") as file:
            for line in file:
                line.split()

    return cpu_seconds(split)


def run_fit(path):
    """Exit code, wall-clock seconds and peak megabytes of the command."""
    command = [sys.executable, "-m", "whittlecdn.cli", "fit", path, "-o", path.with_suffix(".toml")]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    return process.returncode, time.perf_counter() - start, peak / 1e6


def speeds(folder):
    for name, writer in FORMATS.items():
        path = write_log(folder / "speed.log", writer, LINES)
        speed = LINES / fit_seconds(path)
        yield Figure(
            f"`fit`, {name}",
            f"{speed:,.0f} lines/s",
            f"{LINES / split_seconds(path):,.0f} lines/s only splitting them",
            f"≥ {TARGET_LINES_PER_SECOND:,}",
            speed >= TARGET_LINES_PER_SECOND,
        )


def scaling(folder):
    short = write_log(folder / "short.log", samples.combined, LINES)
    long = write_log(folder / "long.log", samples.combined, 10 * LINES)
    # A long run averages the machine's noise, so the short ones are averaged too.
    before = sum(fit_seconds(short, repeats=1) for _ in range(5)) / 5
    after = fit_seconds(long, repeats=1)
    yield Figure(
        "`fit` on ten times the lines: time",
        f"{after:.2f} s ({after / before:.1f}×)",
        f"{before:.2f} s",
        "about 10×, at most 12×",
        after / before <= 12,
    )
    (short_code, _, before), (long_code, _, after) = run_fit(short), run_fit(long)
    yield Figure(
        "`fit` on ten times the lines: memory",
        f"{after:.0f} MB ({after / before:.2f}×)",
        f"{before:.0f} MB",
        "no growth, at most 1.1×",
        short_code == long_code == 0 and after / before <= 1.1,
    )


def refusals(folder):
    path = folder / "input.log"
    path.write_text(samples.log_text(samples.combined), encoding="utf-8")
    _, baseline, _ = run_fit(path)
    for what, megabyte in (
        ("a line of 200 MB", b"a" * 10**6),
        ("200 MB of prose", b"It was a dark night.\n" * 47_620),
        ("200 MB of random bytes", random.Random(1).randbytes(10**6)),
    ):
        with path.open("wb") as file:
            file.writelines([megabyte] * 200)
        code, seconds, _ = run_fit(path)
        yield Figure(
            f"refusing {what}",
            f"{seconds:.2f} s",
            f"{baseline:.2f} s to fit eight lines",
            "at most 1.5× that",
            code == 2 and seconds <= 1.5 * baseline,
        )


def measure():
    with tempfile.TemporaryDirectory() as folder:
        for part in (speeds, scaling, refusals):
            yield from part(Path(folder))
