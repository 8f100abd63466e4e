"""Pool three slow mirrors behind one URL, and watch a crowd share one fetch from them.

Run `make mirrors`, or `python -m examples.mirrors` at the top of the repository. The mirrors are
mocks on loopback, and their files are random bytes. Those and the cache are in a temporary
directory.
"""

import argparse
import contextlib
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
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

from blake3 import blake3

from testkit.mirror import Mirror, mirror
from testkit.processes import COMMAND

MB = 10**6
MIRRORS = (24 * MB, 0.01), (12 * MB, 0.04), (4 * MB, 0.08)
"""Each one's bytes per second over all connections, and the seconds before it answers."""
LARGE = "large.bin"
SIZES = {LARGE: 200 * MB, "medium.bin": 20 * MB, "small.bin": MB, "tiny.bin": 10_000}
CROWD = 10
PAUSE_S, PATIENCE_S = 2, 30


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mirrors", description=__doc__)
    parser.add_argument(
        "--port", type=int, default=8080, help="for clients; 0 is any free one (default: 8080)"
    )
    parser.add_argument("--rounds", type=int, metavar="N", help="stop after this many")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    with contextlib.suppress(KeyboardInterrupt):
        run(options.port, options.rounds)


def stop(*_: object) -> None:
    # A second signal must not interrupt the cleaning up.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def run(port: int, rounds: int | None) -> None:
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        www, state_option = scratch / "www", f"--state-dir={scratch / 'state'}"
        www.mkdir()
        checksums = {name: write_file(www / name, size) for name, size in SIZES.items()}
        print(f"Three mirrors hold {', '.join(SIZES)}:")
        mirrors = []
        for rate, delay_s in MIRRORS:
            mirrors.append(each := stack.enter_context(mirror(www, rate=rate, delay_s=delay_s)))
            print(f"  {each.url}  {rate // MB:2} MB/s, answers after {1000 * delay_s:.0f} ms")
        # Leaving this waits for the downloads, so `serve` must stop first and cut them short.
        clients = stack.enter_context(ThreadPoolExecutor(CROWD))
        url = stack.enter_context(serve([each.url for each in mirrors], port, state_option))
        print(f"Try it in another terminal:  curl -o /dev/null {url}/small.bin")
        print("Ctrl-C stops.")
        for number in itertools.count() if rounds is None else range(rounds):
            if number:
                time.sleep(PAUSE_S)
                print(f"\nPurging {LARGE} from the cache, to start again.")
                purge = [*COMMAND, "cache", f"--purge=/{LARGE}", state_option]
                subprocess.run(purge, stdout=subprocess.DEVNULL, check=True)
            show_crowd_and_hit(clients, url, checksums[LARGE], mirrors)


def show_crowd_and_hit(
    clients: ThreadPoolExecutor, url: str, checksum: str, mirrors: list[Mirror]
) -> None:
    def ask(count: int) -> tuple[float, int]:
        """The seconds until the last client is done, and the bytes that the mirrors sent."""
        before = sum(each.sent for each in mirrors)
        seconds = max(clients.map(lambda _: download(url, LARGE, checksum), range(count)))
        return seconds, sum(each.sent for each in mirrors) - before

    size, total = SIZES[LARGE], sum(rate for rate, _ in MIRRORS)
    print(f"\n{CROWD} clients ask for {LARGE} at once.")
    seconds, sent = ask(CROWD)
    speed = size / seconds
    print(f"  Each got {size // MB} MB in {seconds:.1f} s, {CROWD * size // MB:,} MB in all.")
    print(
        f"  The mirrors sent {sent / MB:.0f} MB. Each client had {speed / MB:.1f} MB/s, "
        f"{speed / total:.0%} of their {total // MB} MB/s."
    )
    print("One more client asks for it.")
    seconds, sent = ask(1)
    print(f"  It got {size // MB} MB in {seconds:.1f} s, from the cache.")
    print(f"  The mirrors sent {sent / MB:.0f} MB.")


def write_file(path: Path, size: int) -> str:
    """Returns the checksum, of a kind that is cheap enough for a crowd to check."""
    digest = blake3()
    with path.open("wb") as file:
        for at in range(0, size, MB):
            block = os.urandom(min(MB, size - at))
            digest.update(block)
            file.write(block)
    return digest.hexdigest()


@contextlib.contextmanager
def serve(upstreams: list[str], port: int, state_option: str) -> Iterator[str]:
    """Runs `whittlecdn serve` and gives its URL. It announces the monitor itself, on stderr."""
    arguments = ["serve", *(f"--upstream={url}" for url in upstreams), f"--port={port}"]
    arguments += state_option, "--drain=0", "--monitor", "--log-level=warning"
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
    digest, began_at = blake3(), time.monotonic()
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
