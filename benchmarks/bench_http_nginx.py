"""Download times under load, beside nginx with `least_conn`.

Four 5 MB/s servers stand in a ring, and each of four folders is on two of them. Sizes are
exponential with a mean of 500 kB, and Poisson arrivals load the servers to 70%. `whittlecdn load`
sends the same requests to each system in turn, and checks only their length.

nginx has an upstream group for each folder, and counts connections group by group. It cannot cap a
server's total rate, so behind it stand whittlecdn's own servers with no queue: the same rate
limiter, shared equally among a server's connections.
"""

import math
import tempfile
from pathlib import Path

from benchmarks.figures import Figure, program
from testkit.downloads import free_urls, serve, write_file
from testkit.nginx import nginx
from testkit.processes import (
    Broker,
    Process,
    whittlecdn_json,
)
from whittlecdn.delivery.service.site import port_of

SERVERS, FILES = 4, 100
RATE, MEAN_SIZE, LOAD = 5e6, 5e5, 0.7
SECONDS, SEED = 35, 1


def measure():
    program("nginx")
    with tempfile.TemporaryDirectory() as scratch:
        www, scenario = Path(scratch, "www"), Path(scratch, "ring.toml")
        *backends, front = free_urls(range(SERVERS + 1)).values()
        _write_site(www, scenario, backends)
        plain = _write_plain_servers(Path(scratch, "plain.toml"), backends)

        def load(url):
            options = f"--url={url}", f"--duration={SECONDS}", f"--seed={SEED}"
            result = whittlecdn_json("load", scenario, *options)
            assert result["requests_done"] == result["requests_sent"], result["warnings"]
            return result

        ports = [port_of(url) for url in [*backends, front]]
        with (
            Broker("embedded") as broker,
            Process.whittlecdn("server", plain, f"--broker={broker.url}") as servers,
            nginx(_balancer(backends, front), ports),
        ):
            servers.wait_for_event("connected")
            theirs = load(front)
        for order in ("shortest", "fifo"):
            with serve(www, f"--scenario={scenario}", f"--order={order}") as (_, url):
                yield from _figures(order, load(url), theirs)


def _figures(order, ours, theirs):
    for name, key in (("mean", "mean_time"), ("p99", "p99_time")):
        ratio = ours[key] / theirs[key]
        has_target = (order, name) == ("shortest", "mean")
        yield Figure(
            f"{name} download time at 70% load, `--order {order}`",
            f"{1000 * ours[key]:.0f} ms ({ratio - 1:+.0%})",
            f"nginx least_conn: {1000 * theirs[key]:.0f} ms",
            "at least 25% lower" if has_target else "",
            ratio <= 0.75 if has_target else None,
        )


def _write_site(www, scenario, backends):
    sizes = [round(-MEAN_SIZE * math.log((number + 0.5) / FILES)) for number in range(FILES)]
    mean_size = sum(sizes) / FILES
    text = ""
    for at, url in enumerate(backends):
        for number, size in enumerate(sizes):
            write_file(www / f"f{at}/{number}", size)
        text += f"""
            [servers.s{at}]
            rate = {RATE}
            url = "{url}"
            directory = "www"
            [files.f{at}]
            paths = ["/f{at}/*"]
            servers = ["s{at}", "s{(at + 1) % SERVERS}"]
            arrival_rate = {LOAD * RATE / mean_size}
            mean_size = {mean_size}
        """
    scenario.write_text(text)


def _write_plain_servers(path, backends):
    """With one file type, a server takes its connections in turn whatever they ask for."""
    names = [f"s{at}" for at in range(SERVERS)]
    lines = [f'files.all = {{ paths = "/*", servers = {names} }}']
    for name, url in zip(names, backends, strict=True):
        lines.append(f'servers.{name} = {{ rate = {RATE}, url = "{url}", directory = "www" }}')
    path.write_text("\n".join(lines))
    return path


def _balancer(backends, front):
    groups = places = ""
    for at in range(SERVERS):
        pair = backends[at], backends[(at + 1) % SERVERS]
        members = " ".join(f"server {url.removeprefix('http://')};" for url in pair)
        groups += f"upstream f{at} {{ least_conn; {members} keepalive 64; }}\n"
        places += f"location /f{at}/ {{ proxy_pass http://f{at}; }}\n"
    return f"""
        proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off;
        {groups}
        server {{ listen {front.removeprefix("http://")}; {places} }}
    """
