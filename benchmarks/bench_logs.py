"""Reading logs: lines a second in each format, how `fit` scales, and how soon it refuses.

Speeds are of the whole of `fit` on 100,000 made-up lines, in CPU time, beside the released commit.
The two share one core at the same time, so that the machine's drift slows both alike. The lines
come two a second, and half have a path that is never seen again, the worst case for memory.
Scaling compares 100,000 lines with 1,000,000; memory is the peak of the `whittlecdn fit` process.
Refusals are timed from outside, beside `fit` on a log of eight lines.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.figures import Figure, released_code
from testkit import log_samples as samples
from testkit.release import FIRST_RELEASE
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.logs.reader import Logs

LINES = 100_000
NOISE = 0.05
"""How much slower than itself the same code may measure."""
FORMATS = {
    "Common Log Format": samples.common,
    "combined": samples.combined,
    "CloudFront": samples.cloudfront,
    "Squid": samples.squid,
    "nginx JSON": samples.nginx_json,
    "Caddy JSON": samples.caddy,
    "CSV": samples.csv,
    "combined in Docker's json-file": samples.docker_combined,
}
NEWER_FORMATS = {"HAProxy": samples.haproxy, "S3": samples.s3, "ALB": samples.alb}
TIMED_FIT = """
import os, sys, time
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.logs.reader import Logs
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
fit_scenario(Logs([sys.argv[1]]))
start = time.process_time()
for _ in range(5):
    fit_scenario(Logs([sys.argv[1]]))
print((time.process_time() - start) / 5)
"""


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


def fit_seconds(path):
    start = time.process_time()
    fit_scenario(Logs([path]))
    return time.process_time() - start


def lines_per_second(path, *versions):
    """Of each version, which is the variables under which Python imports it."""
    command = [sys.executable, "-c", TIMED_FIT, path]
    runs = [
        subprocess.Popen(command, env=os.environ | each, cwd=path.parent, stdout=subprocess.PIPE)
        for each in versions
    ]
    return [LINES / float(run.communicate()[0]) for run in runs]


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
    released = released_code(FIRST_RELEASE, folder / "released")

    def beside_release(what, path):
        ours, theirs = lines_per_second(path, {}, released)
        return Figure(
            f"`fit`, {what}",
            f"{ours:,.0f} lines/s ({ours / theirs:.2f}×)",
            f"released: {theirs:,.0f} lines/s",
            f"no slower, to within {NOISE:.0%}",
            ours >= (1 - NOISE) * theirs,
        )

    for name, writer in FORMATS.items():
        yield beside_release(name, write_log(folder / "speed.log", writer, LINES))
    (folder / "short").mkdir()
    for number in range(200):
        write_log(folder / "short" / f"{number}.log", samples.cloudfront, LINES // 200)
    yield beside_release("CloudFront in 200 short files", folder / "short")
    for name, writer in NEWER_FORMATS.items():
        [speed] = lines_per_second(write_log(folder / "speed.log", writer, LINES), {})
        yield Figure(f"`fit`, {name}", f"{speed:,.0f} lines/s")


def scaling(folder):
    short = write_log(folder / "short.log", samples.combined, LINES)
    long = write_log(folder / "long.log", samples.combined, 10 * LINES)
    # A long run averages the machine's noise, so the short ones are averaged too.
    before = sum(fit_seconds(short) for _ in range(5)) / 5
    after = fit_seconds(long)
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
