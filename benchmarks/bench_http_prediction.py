"""The mean download time that `simulate` predicts, beside that of real downloads from `serve`.

Four 5 MB/s servers stand in a ring, and each of four folders is on two of them. Sizes are
exponential with a mean of 2 MB, and Poisson arrivals load the servers to 70%. The requests are
written as a log, which `simulate` and `load` both replay, with the defaults of `serve`. A limited
client is `load` reading its socket at that rate.
"""

import tempfile
from pathlib import Path
from random import Random

from benchmarks.figures import Figure
from testkit.downloads import serve, write_file
from testkit.processes import whittlecdn_json

SERVERS, RATE, MEAN_SIZE, LOAD = 4, 5e6, 2e6, 0.7
SECONDS, SEED = 50, 1


def measure():
    with tempfile.TemporaryDirectory() as scratch:
        www, site, log = (Path(scratch, name) for name in ("www", "site.toml", "log.csv"))
        _write_site(www, site, log)
        for clients, options in {
            "fast clients": [],
            "clients of half a server": [f"--client-rate={RATE / 2}"],
        }.items():
            replay = site, f"--trace={log}", *options
            predicted = whittlecdn_json("simulate", *replay, "--policy=sized")["mean_time"]
            with serve(www, f"--scenario={site}") as (_, url):
                real = whittlecdn_json("load", *replay, f"--url={url}")
            assert real["requests_done"] == real["requests_sent"], real["warnings"]
            error = predicted / real["mean_time"] - 1
            yield Figure(
                f"predicted mean time at 70% load, {clients}",
                f"{1000 * predicted:.0f} ms ({error:+.1%})",
                f"real: {1000 * real['mean_time']:.0f} ms",
                "within 15%",
                abs(error) <= 0.15,
            )


def _write_site(www, site, log):
    """A replay asks for as many bytes as the log records, so one large file a folder is enough."""
    rng, now, rows, largest = Random(SEED), 0.0, ["time,path,bytes"], 0
    while (now := now + rng.expovariate(LOAD * SERVERS * RATE / MEAN_SIZE)) < SECONDS:
        size = 1 + round(rng.expovariate(1 / MEAN_SIZE))
        rows.append(f"{1_710_500_000 + now:.3f},/f{rng.randrange(SERVERS)}/file,{size}")
        largest = max(largest, size)
    log.write_text("\n".join(rows) + "\n")
    lines = []
    for at in range(SERVERS):
        write_file(www / f"f{at}/file", largest)
        servers = [f"s{at}", f"s{(at + 1) % SERVERS}"]
        lines.append(f"servers.s{at}.rate = {RATE}")
        lines.append(f'files.f{at} = {{ paths = "/f{at}/*", servers = {servers} }}')
    site.write_text("\n".join(lines))
