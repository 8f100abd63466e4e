"""The mean download time that `simulate` predicts, beside that of real downloads from `serve`.

Sizes are exponential and arrivals are Poisson. The requests are written as a log, which `simulate`
and `load` both replay, with the defaults of `serve`. A limited client is `load` reading its socket
at that rate.

In the ring, each of four folders is on two of four 5 MB/s servers, at a load of 70%. With two
speeds, large files have only the fast server, and small files may take it or the slow one, at a
load of 90%. That prediction depends on the servers' idle shares and on the floor.
"""

import tempfile
from pathlib import Path
from random import Random
from typing import NamedTuple

import tomli_w

from benchmarks.figures import Figure
from testkit.downloads import serve, write_file
from testkit.processes import whittlecdn_json

MB = 10**6
SEED = 1


class Folder(NamedTuple):
    arrival_rate: float
    mean_size: float
    servers: list[str]


class Case(NamedTuple):
    rates: dict[str, float]
    folders: dict[str, Folder]
    seconds: float


RING = Case(
    {f"s{at}": 5 * MB for at in range(4)},
    {f"f{at}": Folder(1.75, 2 * MB, [f"s{at}", f"s{(at + 1) % 4}"]) for at in range(4)},
    seconds=50,
)
TWO_SPEEDS = Case(
    {"fast": 4 * MB, "slow": MB},
    {"small": Folder(15, MB / 10, ["fast", "slow"]), "big": Folder(0.3, 10 * MB, ["fast"])},
    seconds=180,
)


def measure():
    yield _prediction("on the ring, fast clients", RING)
    yield _prediction("on the ring, clients of half a server", RING, "--client-rate=2.5MB/s")
    yield _prediction("with two speeds", TWO_SPEEDS)


def _prediction(where, case, *options):
    with tempfile.TemporaryDirectory() as scratch:
        www, site, log = (Path(scratch, name) for name in ("www", "site.toml", "log.csv"))
        _write_site(case, www, site, log)
        replay = site, f"--trace={log}", *options
        predicted = whittlecdn_json("simulate", *replay, "--policy=sized")["mean_time"]
        with serve(www, f"--scenario={site}") as (_, url):
            real = whittlecdn_json("load", *replay, f"--url={url}", timeout=2 * case.seconds)
    assert real["requests_done"] == real["requests_sent"], real["warnings"]
    error = predicted / real["mean_time"] - 1
    return Figure(
        f"predicted mean time {where}",
        f"{1000 * predicted:.0f} ms ({error:+.1%})",
        f"real: {1000 * real['mean_time']:.0f} ms",
        "within 15%",
        abs(error) <= 0.15,
    )


def _write_site(case, www, site, log):
    """A replay asks for as many bytes as the log records, so one large file a folder is enough."""
    rng, rows, files = Random(SEED), [], {}
    for name, (arrival_rate, mean_size, servers) in case.folders.items():
        now = largest = 0
        while (now := now + rng.expovariate(arrival_rate)) < case.seconds:
            size = 1 + round(rng.expovariate(1 / mean_size))
            rows.append(f"{1_710_500_000 + now:.3f},/{name}/file,{size}\n")
            largest = max(largest, size)
        write_file(www / name / "file", largest)
        files[name] = {"paths": f"/{name}/*", "servers": servers}
    log.write_text("time,path,bytes\n" + "".join(sorted(rows)))
    servers = {name: {"rate": rate} for name, rate in case.rates.items()}
    site.write_text(tomli_w.dumps({"servers": servers, "files": files}))
