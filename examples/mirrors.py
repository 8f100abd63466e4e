"""Pool three slow mirrors behind one URL, and download from it while you watch the monitor.

Run `make mirrors`, or `python -m examples.mirrors` at the top of the repository. The mirrors are
mocks on loopback, and their files are random bytes in a temporary directory.
"""

import argparse
import contextlib
import hashlib
import http.client
import itertools
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from testkit.mirror import mirror
from testkit.processes import COMMAND

MB = 10**6
MIRRORS = (24 * MB, 0.01), (12 * MB, 0.04), (4 * MB, 0.08)
"""Each one's bytes per second over all connections, and the seconds before it answers."""
LARGE = "large.bin"
SIZES = {LARGE: 200 * MB, "medium.bin": 20 * MB, "small.bin": MB, "tiny.bin": 10_000}
PATIENCE_S = 30


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mirrors", description=__doc__)
    parser.add_argument(
        "--port", type=int, default=8080, help="for clients; 0 is any free one (default: 8080)"
    )
    parser.add_argument("--downloads", type=int, metavar="N", help="stop after this many")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    with contextlib.suppress(KeyboardInterrupt):
        run(options.port, options.downloads)


def stop(*_: object) -> None:
    # A second signal must not interrupt the cleaning up.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def run(port: int, downloads: int | None) -> None:
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        checksums = {name: write_file(directory / name, size) for name, size in SIZES.items()}
        print(f"Three mirrors hold {', '.join(SIZES)}:")
        upstreams = []
        for rate, delay_s in MIRRORS:
            upstream = stack.enter_context(mirror(directory, rate=rate, delay_s=delay_s)).url
            print(f"  {upstream}  {rate // MB:2} MB/s, answers after {1000 * delay_s:.0f} ms")
            upstreams.append(upstream)
        url = stack.enter_context(serve(upstreams, port))
        print(f"Try it in another terminal:  curl -o /dev/null {url}/medium.bin")
        print(f"Downloading {LARGE} again and again. Ctrl-C stops.")
        total = sum(rate for rate, _ in MIRRORS)
        for _ in itertools.count() if downloads is None else range(downloads):
            seconds = download(url, LARGE, checksums[LARGE])
            speed = SIZES[LARGE] / seconds
            print(
                f"{SIZES[LARGE] // MB} MB in {seconds:.1f} s: {speed / MB:.1f} MB/s, "
                f"{speed / total:.0%} of the mirrors' {total // MB} MB/s"
            )


def write_file(path: Path, size: int) -> str:
    """Returns the checksum."""
    digest = hashlib.sha256()
    with path.open("wb") as file:
        for at in range(0, size, MB):
            block = os.urandom(min(MB, size - at))
            digest.update(block)
            file.write(block)
    return digest.hexdigest()


@contextlib.contextmanager
def serve(upstreams: list[str], port: int) -> Iterator[str]:
    """Runs `whittlecdn serve` and gives its URL. It announces the monitor itself, on stderr."""
    arguments = ["serve", *(f"--upstream={url}" for url in upstreams), f"--port={port}"]
    arguments += "--monitor", "--log-level=warning"
    print("$ whittlecdn", *arguments)
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, text=True) as process:
        try:
            for line in process.stdout:
                print(line, end="")
                if address := re.search(r"at (http://\S+)/$", line):
                    break
            else:
                sys.exit("whittlecdn serve did not start.")
            yield address[1]
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()


def download(url: str, name: str, checksum: str) -> float:
    """Returns the seconds that it took."""
    digest, began_at = hashlib.sha256(), time.monotonic()
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)
    try:
        connection.request("GET", f"/{name}")
        response = connection.getresponse()
        while data := response.read(MB):
            digest.update(data)
    except (OSError, http.client.HTTPException) as error:
        sys.exit(f"The download failed: {error}")
    finally:
        connection.close()
    if digest.hexdigest() != checksum:
        sys.exit(f"The download is not the mirrors' file; its status was {response.status}.")
    return time.monotonic() - began_at


if __name__ == "__main__":
    main()
