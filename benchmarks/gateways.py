"""`whittlecdn serve` and nginx's cache with nothing kept, and upstreams to put them in front of."""

import contextlib
import hashlib
import tempfile
from pathlib import Path
from typing import NamedTuple

from testkit.downloads import serve
from testkit.mirror import mirror
from testkit.nginx import nginx
from testkit.processes import Process, wait_for, whittlecdn
from whittlecdn.broker.embedded import LOOPBACK, free_port

NO_CACHE = "--cache-size=0"
ROOMY_CACHE = "--cache-size=20GB"
"""The default depends on the disk's free space."""

_SLICED = """
    slice 16m; proxy_set_header Range $slice_range; proxy_cache_key $uri$slice_range;
"""


class Gateway(NamedTuple):
    url: str
    process: Process
    directory: Path


class Whittlecdn(Gateway):
    def purge(self):
        done = whittlecdn("cache", "--purge=*", f"--state-dir={self.directory}")
        assert done.returncode == 0, done.stderr
        # A deleted file keeps its memory for as long as it is open.
        wait_for(lambda: not self._has_deleted_files(), "the purged files to be closed")

    def _has_deleted_files(self):
        for descriptor in Path(f"/proc/{self.process.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                file = descriptor.readlink()
                if file.is_relative_to(self.directory) and file.name.endswith(" (deleted)"):
                    return True
        return False


class Nginx(Gateway):
    def purge(self):
        for file in self.directory.iterdir():
            file.unlink()


@contextlib.contextmanager
def gateway(upstreams, *options, state_dir=None, env=None):
    """Its state directory is a temporary one of its own, unless one is given."""
    with tempfile.TemporaryDirectory() as scratch:
        state_dir = Path(state_dir or scratch).resolve()
        arguments = *(f"--upstream={url}" for url in upstreams), f"--state-dir={state_dir}"
        with serve(*arguments, *options, env=env or {}) as (process, url):
            yield Whittlecdn(url, process, state_dir)


@contextlib.contextmanager
def nginx_cache(upstream, *, sliced=False):
    """One worker. Its `Cache-Status` is HIT or MISS."""
    with tempfile.TemporaryDirectory() as scratch:
        port = free_port()
        # With the lock's default times of 5 s, the clients of a slow fetch would each fetch again.
        settings = f"""
            proxy_cache_path {scratch} keys_zone=kept:10m inactive=1h use_temp_path=off;
            proxy_cache kept; proxy_cache_valid 200 206 1h;
            proxy_cache_lock on; proxy_cache_lock_timeout 10m; proxy_cache_lock_age 10m;
            proxy_buffer_size 256k; proxy_buffers 4 256k;
            proxy_http_version 1.1; proxy_set_header Connection ""; {_SLICED if sliced else ""}
            add_header Cache-Status $upstream_cache_status;
            upstream origin {{ server {upstream.removeprefix("http://")}; keepalive 64; }}
            server {{ listen {LOOPBACK}:{port}; location / {{ proxy_pass http://origin; }} }}
        """
        with nginx(settings, [port]) as process:
            yield Nginx(f"http://{LOOPBACK}:{port}", process, Path(scratch))


@contextlib.contextmanager
def nginx_origin(www, max_age_s=None):
    """The address of one worker that serves that directory."""
    port = free_port()
    lifetime = f"add_header Cache-Control max-age={max_age_s};" if max_age_s else ""
    with nginx(f"server {{ listen {LOOPBACK}:{port}; root {www}; {lifetime} }}", [port]):
        yield f"http://{LOOPBACK}:{port}"


@contextlib.contextmanager
def mock_mirrors(www, rates, delays_s):
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(mirror(www, rate=rate, delay_s=delay_s))
            for rate, delay_s in zip(rates, delays_s, strict=True)
        ]


def checksums_option(www):
    """Lists every file under that directory in a file beside it, and gives the option for that."""
    listed = www.with_name("SHA256SUMS")
    with listed.open("w") as lines:
        for path in filter(Path.is_file, www.rglob("*")):
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            print(f"{digest}  {path.relative_to(www)}", file=lines)
    return f"--checksums={listed}"
