"""Clusters that serve files, and clients for them, for tests and benchmarks."""

import contextlib
import hashlib
import http.client
import re
from pathlib import Path
from random import Random
from typing import NamedTuple
from urllib.parse import urlsplit

from testkit.processes import PATIENCE_S, Process, wait_for
from whittlecdn.broker.embedded import LOOPBACK, free_port


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def write_file(path, size, seed=0):
    """Returns the content."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    content = Random(f"{path.name} {seed}").randbytes(size)
    path.write_bytes(content)
    return content


def checksum(content):
    return hashlib.sha256(content).hexdigest()


def free_urls(names):
    """A different free port on loopback for each name."""
    return {name: f"http://{LOOPBACK}:{free_port()}" for name in names}


def connect(url):
    return http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)


@contextlib.contextmanager
def begin(url, target, headers=None, method="GET"):
    """A response whose body is still to read. `target` goes out exactly as given."""
    with contextlib.closing(connect(url)) as connection:
        connection.request(method, target, headers=headers or {})
        with connection.getresponse() as response:
            yield response


def ask(url, target, headers=None, method="GET"):
    with begin(url, target, headers, method) as response:
        return Reply(response.status, response.headers, response.read())


@contextlib.contextmanager
def serve(*arguments, **options):
    """`whittlecdn serve`, by default on a free port: the process and its address."""
    with Process.whittlecdn("serve", "--port=0", *arguments, **options) as process:

        def address():
            assert process.popen.poll() is None, process.stderr
            return re.search(r"at (http://\S+)/\n", process.stdout)

        try:
            yield process, wait_for(address, "the address")[1]
        finally:
            process.popen.terminate()
            process.wait()
