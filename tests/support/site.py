"""A cluster of real files whose scenario is edited as it runs, and clients that keep it busy."""

import contextlib
import itertools
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import tomli_w

from testkit.downloads import ask, checksum, connect, free_urls, write_file
from testkit.processes import Process, wait_for
from whittlecdn.scheduling.storage import write_atomically

MB = 1_000_000


class Site:
    """Every server has a directory of its own, with the same files in it."""

    def __init__(self, home, stack, broker_url=None):
        self.home, self.path = home, home / "site.toml"
        self.urls = free_urls(["s1", "s2", "s3", "s4", "front", "back", "third", "spare"])
        self.url = self.urls["front"]
        self.servers, self.files, self.revision = {}, {}, 0
        self.checksums = {}
        self.running, self.started = {}, []
        self._stack = stack
        self._options = [f"--broker={broker_url}"]

    def put(self, path, size):
        for server in "s1", "s2", "s3", "s4":
            content = write_file(self.home / server / path.lstrip("/"), size)
        self.checksums[path] = checksum(content)
        return path

    def set_server(self, name, rate):
        self.servers[name] = {"rate": rate, "url": self.urls[name], "directory": name}

    def set_file_type(self, name, paths, servers):
        self.files[name] = {"paths": paths, "servers": servers, "url": self.urls[name]}

    def write(self, raise_by=0):
        self.revision += raise_by
        tables = {"revision": self.revision, "servers": self.servers, "files": self.files}
        write_atomically(self.path, tomli_w.dumps(tables))

    def start(self, role, name, *options, key=None):
        process = Process.whittlecdn(role, self.path, name, *self._options, *options)
        self.running[key or name] = self._stack.enter_context(process)
        self.started.append(process)
        return process

    def start_all(self, *options):
        for role, names in ("server", self.servers), ("queue", self.files):
            for name in names:
                self.start(role, name, *(options if role == "queue" else ()))
        for process in self.running.values():
            process.wait_for_event("connected")

    def reload(self, *names):
        for name in names or list(self.running):
            reload(self.running[name])

    def fetch(self, path, url=None):
        reply = ask(url or self.url, path)
        assert (reply.status, checksum(reply.body)) == (200, self.checksums[path]), reply.status

    def assert_no_errors(self):
        for process in self.started:
            assert "Traceback" not in process.stderr, process.stderr[-3000:]
            assert not [line for line in process.events() if line["level"] == "error"]


def reload(process):
    count = len(process.events("reloaded"))
    process.signal(signal.SIGHUP)
    process.wait_for_event("reloaded", count + 1)


class Clients:
    """They download in a loop, never retry, and check every checksum."""

    def __init__(self, url, checksums):
        self.done, self.failures = Counter(), []
        self._url, self._checksums = url, checksums
        self._stop = threading.Event()

    @contextlib.contextmanager
    def running(self, paths):
        """Two for each path: one keeps its connection alive, and one connects each time."""
        jobs = list(itertools.product(paths, [True, False]))
        with ThreadPoolExecutor(len(jobs)) as pool:
            futures = [pool.submit(self._loop, *job) for job in jobs]
            try:
                yield self
            finally:
                self._stop.set()
        for future in futures:
            future.result()
        assert not self.failures, self.failures

    def wait_for_more(self):
        """Until every path has been fetched twice more."""
        before = self.done.copy()
        wait_for(lambda: self.failures or (before and min(self._since(before)) >= 2), "downloads")
        assert not self.failures, self.failures

    def _since(self, before):
        return (self.done[path] - count for path, count in before.items())

    def _loop(self, path, keeps_alive):
        self.done[path] += 0
        with contextlib.closing(connect(self._url)) as connection:
            while not self._stop.wait(0.01):
                try:
                    connection.request("GET", path)
                    response = connection.getresponse()
                    body = response.read()
                    assert response.status == 200, body
                    assert checksum(body) == self._checksums[path]
                    self.done[path] += 1
                except Exception as error:
                    self.failures.append((path, keeps_alive, repr(error)))
                    return
                if not keeps_alive:
                    connection.close()
