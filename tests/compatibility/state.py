"""Clusters in which a release comes to remember validators that the files alone would not give.

Each has the stores a, b and c, which are folders of `root`. It keeps its state in `root/state`,
and runs the code that the variables `code` select.
"""

import contextlib
import functools
import itertools
import os
import shutil
import tomllib
from email.utils import formatdate
from urllib.parse import quote

from testkit.downloads import ask, checksum, free_urls, serve, write_file
from testkit.mirror import mirror
from testkit.processes import Broker, Process, wait_for

STORES = "a", "b", "c"
OLDEST_S, LATER_S = 1_600_000_000, 1_700_000_000
# Up to 1 MiB, a file's digest is known without a comparison.
SIZES = {"small": 1000, "large": 1_500_000, "vidéos/un été": 1000, "vidéos/deux étés": 1_500_000}


def put_files(store, modified_s):
    for name, size in SIZES.items():
        write_file(store / name, size)
        os.utime(store / name, (modified_s, modified_s))


def empty(store):
    shutil.rmtree(store, ignore_errors=True)
    store.mkdir(parents=True)


def validators(url, method="GET"):
    """Those of each file."""
    told = {}
    for name, size in SIZES.items():
        reply = ask(url, quote(f"/{name}"), method=method)
        assert (reply.status, len(reply.body)) == (200, size if method == "GET" else 0)
        told[name] = {header: reply.headers[header] for header in ("ETag", "Last-Modified")}
    return told


def remember(cluster, root, code):
    """Serve the files with their oldest copy on a, and return their validators."""
    for store in STORES:
        empty(root / store)
    put_files(root / "a", OLDEST_S)
    # Of two mirrors, whichever answered first would set the date.
    if cluster in OF_DIRECTORIES:
        put_files(root / "b", LATER_S)
    with cluster(root, code) as url:
        if cluster in OF_DIRECTORIES:
            _await_digests(root)
        # Unlike a download, a HEAD waits to hear of every copy.
        told = validators(url, "HEAD")
        assert validators(url) == told
    assert {each["Last-Modified"] for each in told.values()} == {formatdate(OLDEST_S, usegmt=True)}
    return told


@contextlib.contextmanager
def directories(root, code):
    """`serve`, whose state is keyed by absolute paths."""
    _write_site(root)
    options = "--scenario=site.toml", "--save-scenario=site.toml", "--state-dir=state"
    with serve(*options, cwd=root, env=code) as (_, url):
        yield url


@contextlib.contextmanager
def agents(root, code):
    """`queue` and `server`, whose state is keyed by the directories as the scenario spells them."""
    url = _write_site(root)
    with Broker("embedded") as broker, contextlib.ExitStack() as stack:

        def start(command, *options):
            options = "site.toml", "--state-dir=state", f"--broker={broker.url}", *options
            process = stack.enter_context(Process.whittlecdn(command, *options, cwd=root, env=code))
            stack.callback(process.wait)
            stack.callback(process.popen.terminate)
            return process

        start("server")
        start("queue", "--log-level=debug").wait_for_event("found server", len(STORES))
        yield url


@contextlib.contextmanager
def mirrors(root, code, base):
    """`serve --upstream`, whose state is keyed by the URLs of the stores under `base`."""
    upstreams = [f"--upstream={base}/{store}" for store in STORES]
    with serve(*upstreams, "--state-dir=state", cwd=root, env=code) as (_, url):
        yield url


@contextlib.contextmanager
def proxied_mirrors(root, code):
    """The same with URLs that hold no port: the mock answers for them as an HTTP proxy."""
    with mock(root) as proxy:
        variables = code | {"http_proxy": proxy.url, "no_proxy": "127.0.0.1"}
        with mirrors(root, variables, "http://mirrors.invalid") as url:
            yield url


OF_DIRECTORIES = directories, agents
PORTABLE = agents, proxied_mirrors
"""The clusters whose state means the same on any machine, and so can be recorded."""


def mock(root):
    """An ETag that follows the content shows copies of different dates to be the same."""
    return mirror(root, etag=lambda path: f'"{checksum(path.read_bytes())[:12]}"')


def _write_site(root):
    """Returns the queue's address."""
    urls = free_urls([*STORES, "queue"])
    lines = [
        *(f'servers.{s} = {{ rate = 1e8, url = "{urls[s]}", directory = "{s}" }}' for s in STORES),
        f'files.all = {{ paths = "/*", servers = {list(STORES)}, url = "{urls["queue"]}" }}',
    ]
    (root / "site.toml").write_text("\n".join(lines))
    return urls["queue"]


def _await_digests(root):
    """With these, the queue knows from its first look that a and b hold the same content."""
    servers = tomllib.loads((root / "site.toml").read_text())["servers"]
    for store, name in itertools.product("ab", SIZES):
        head = functools.partial(ask, servers[store]["url"], quote(f"/{name}"), method="HEAD")
        wait_for(lambda head=head: head().headers["Whittlecdn-Digest"], "a digest")
