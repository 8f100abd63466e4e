"""What a slow or erratic replica adds to a download, beside not having that replica at all.

Three `whittlecdn server` processes, each declared at 20 MB/s, serve one directory. The queue
reaches the third through a relay that limits its rate, delays its requests or pauses it; the
erratic one pauses and resumes at seeded random intervals of 50 to 700 ms. For the baseline, the
third server's address refuses connections. The broker connects all of them throughout.

Each case is one download of 100 MB by curl, with its checksum compared, through a new `whittlecdn
queue` process, which therefore knows nothing yet of the servers' real speeds. The first case, in
which nothing is wrong, also warms the servers up.
"""

import contextlib
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from random import Random

from benchmarks.figures import Figure, program
from testkit.downloads import checksum, free_urls, write_file
from testkit.processes import Broker, Process, is_listening, wait_for
from testkit.throttle import throttle
from whittlecdn.delivery.service.site import port_of

MB = 10**6
RATE, SIZE = 20 * MB, 100 * MB
SERVERS = "s1", "s2", "s3"
FAULTS = {
    "delivers 1 MB/s": {"rate": MB},
    "delivers 10 kB/s": {"rate": 10_000},
    "answers after 500 ms": {"delay_s": 0.5},
    "is frozen": {"paused": True},
}
INTERVALS_S, SEED = (0.05, 0.7), 1
JOIN_S, LONGEST_S = 1, 300
MOST = 1.1


class Cluster:
    def __init__(self, home, stack):
        self._home = home
        self._checksum = checksum(write_file(home / "www/large", SIZE))
        self.urls = free_urls([*SERVERS, "queue", "closed"])
        broker = stack.enter_context(Broker("embedded"))
        self._options = f"--broker={broker.url}", "--policy=sized"
        scenario = self._write_scenario("servers.toml", self.urls["s3"])
        servers = [
            stack.enter_context(Process.whittlecdn("server", scenario, name, *self._options))
            for name in SERVERS
        ]
        for name, server in zip(SERVERS, servers, strict=True):
            self._wait_until_ready(server, name)

    def download(self, third_url):
        """The seconds that it takes through a new queue, which has this URL for the third."""
        scenario, got = self._write_scenario("queue.toml", third_url), self._home / "got"
        command = [program("curl"), "-sSf", "--max-time", str(LONGEST_S), "-w", "%{time_total}"]
        command += ["-o", got, f"{self.urls['queue']}/large"]
        with Process.whittlecdn("queue", scenario, *self._options) as queue:
            self._wait_until_ready(queue, "queue")
            time.sleep(JOIN_S)
            done = subprocess.run(command, capture_output=True, text=True)
            # An orderly end, so that the next queue does not find its name taken.
            queue.popen.terminate()
            queue.wait()
        assert done.returncode == 0, done.stderr
        assert checksum(got.read_bytes()) == self._checksum, "wrong bytes"
        got.unlink()
        return float(done.stdout)

    def _wait_until_ready(self, process, name):
        process.wait_for_event("connected")
        wait_for(lambda: is_listening(port_of(self.urls[name])), f"{name} to listen")

    def _write_scenario(self, name, third_url):
        """URLs are no part of a scenario's fingerprint, so agents may disagree about them."""
        urls = self.urls | {"s3": third_url}
        lines = [
            f'servers.{server} = {{ rate = {RATE}, url = "{urls[server]}", directory = "www" }}'
            for server in SERVERS
        ]
        lines.append(
            f'files.all = {{ paths = "/*", servers = {list(SERVERS)}, url = "{urls["queue"]}" }}'
        )
        path = self._home / name
        path.write_text("\n".join(lines))
        return path


def measure():
    program("curl")
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        cluster = Cluster(Path(scratch), stack)
        third = cluster.urls["s3"]
        with throttle(third) as relay:
            healthy = cluster.download(relay.url)
        baseline = cluster.download(cluster.urls["closed"])
        yield _figure("is healthy", healthy, baseline, has_target=False)
        for what, settings in FAULTS.items():
            with throttle(third) as relay:
                for name, value in settings.items():
                    setattr(relay, name, value)
                seconds = cluster.download(relay.url)
            yield _figure(what, seconds, baseline)
        with throttle(third) as relay, _erratic(relay):
            seconds = cluster.download(relay.url)
        yield _figure("is erratic", seconds, baseline)


def _figure(what, seconds, baseline, has_target=True):
    return Figure(
        f"{SIZE // MB} MB when the third server {what}",
        f"{seconds:.2f} s ({seconds / baseline:.2f}×)",
        f"unreachable: {baseline:.2f} s",
        f"at most {MOST:.2f}×" if has_target else "",
        seconds <= MOST * baseline if has_target else None,
    )


@contextlib.contextmanager
def _erratic(relay):
    random, ended = Random(SEED), threading.Event()

    def alternate():
        while not ended.wait(random.uniform(*INTERVALS_S)):
            relay.paused = not relay.paused

    thread = threading.Thread(target=alternate)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
