"""`whittlecdn serve` behind a real nginx, configured by the very block that the manual gives."""

import contextlib
import hashlib
import re
import subprocess
import sys
from random import Random
from urllib.parse import urlsplit

import pytest

from testkit.downloads import checksum, free_urls, serve, write_file
from testkit.nginx import nginx
from testkit.processes import PATIENCE_S
from tests.support.manual import page

pytestmark = pytest.mark.slow

NAME = "mirror.example"
SLICE = 2**20


def manual_block(replacements):
    [block] = re.findall(r"^```nginx\n(.*?)^```$", page("serving.md"), re.M | re.S)
    for old, new in replacements.items():
        assert block.count(old) == 1, old
        block = block.replace(old, str(new))
    return block


class Front:
    """nginx with an empty cache. It outlives any `serve` behind it."""

    def __init__(self, home, www, needs, stack):
        needs("nginx")
        self._curl, self._www = needs("curl"), www
        self._certificate, key = home / "mirror.pem", home / "mirror.key"
        self._log = home / "access.log"
        self._outer, self._inner = (urlsplit(url).port for url in free_urls("ab").values())
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        request += f" -subj /CN={NAME} -addext subjectAltName=DNS:{NAME}"
        files = "-keyout", key, "-out", self._certificate
        subprocess.run([needs("openssl"), *request.split(), *files], check=True)
        block = manual_block(
            {
                "127.0.0.1:8080": f"127.0.0.1:{self._inner}",
                "listen 443": f"listen 127.0.0.1:{self._outer}",
                "/var/cache/whittlecdn-nginx": home / "cache",
                "/etc/ssl/certs/mirror.pem": self._certificate,
                "/etc/ssl/private/mirror.key": key,
            }
        )
        self._nginx = stack.enter_context(nginx(block, [self._outer]))

    @contextlib.contextmanager
    def serving(self):
        """Gives a list that holds this run's access log once `serve` has stopped."""
        options = f"--port={self._inner}", "--trusted-proxy=127.0.0.1", "--rate=500MB/s"
        lines = []
        with serve(self._www, *options, f"--access-log={self._log}") as (process, _):
            yield lines
            assert "Traceback" not in process.stderr
        lines += self._log.read_text().splitlines()
        self._log.unlink()

    def download(self, target, *options):
        """The checksum of what curl gets over TLS."""
        command = [self._curl, "--disable", "-sSfL", "--noproxy", "*", *options]
        command += ["--cacert", self._certificate, "--resolve", f"{NAME}:{self._outer}:127.0.0.1"]
        command += [f"https://{NAME}:{self._outer}{target}"]
        command += ["--max-time", str(PATIENCE_S)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as curl:
            digest, told = hashlib.file_digest(curl.stdout, "sha256"), curl.stderr.read()
        assert curl.returncode == 0, told.decode() + self._nginx.stderr[-3000:]
        return digest.hexdigest()


@pytest.fixture
def www(tmp_path):
    (tmp_path / "www/releases").mkdir(parents=True)
    return tmp_path / "www"


@pytest.fixture
def front(tmp_path, www, needs):
    with contextlib.ExitStack() as stack:
        yield Front(tmp_path, www, needs, stack)


def slices_in(log):
    return sum('" 206 ' in line for line in log)


def test_a_large_file_arrives_whole_in_slices_and_then_from_the_cache(front, www):
    expected = checksum(write_file(www / "releases/big 1.iso", 96 * SLICE - 12_345))
    with front.serving() as log:
        assert front.download("/releases/big%201.iso") == expected
    assert slices_in(log) == 96
    # With `serve` stopped, only the cache can answer.
    assert front.download("/releases/big%201.iso") == expected


def test_slices_from_before_and_after_a_restart_make_one_file(front, www):
    # Too large to be read for a digest before the first answer, which must not change its ETag.
    half, digest = 132, hashlib.sha256()
    with (www / "releases/huge.iso").open("wb") as file:
        for number in range(2 * half):
            if number == half:
                first_half = digest.hexdigest()
            block = Random(number).randbytes(SLICE // 16) * 16
            file.write(block)
            digest.update(block)
    with front.serving():
        assert front.download("/releases/huge.iso", f"-r0-{half * SLICE - 1}") == first_half
    with front.serving() as log:
        assert front.download("/releases/huge.iso") == digest.hexdigest()
    assert slices_in(log) == half


def test_empty_late_and_replaced_files_are_not_spoilt_by_the_cache(front, www):
    write_file(www / "releases/empty", 0)
    with front.serving():
        # nginx asks for a range even of an empty file, and would pass a 416 on.
        assert front.download("/releases/empty") == checksum(b"")
        with pytest.raises(AssertionError, match="error: 404"):
            front.download("/releases/late")
        late = write_file(www / "releases/late", 1000)
        assert front.download("/releases/late") == checksum(late)
        for size in (3 * SLICE, 2 * SLICE):
            latest = write_file(www / "next", size, seed=size)
            (www / "next").replace(www / "latest.iso")
            assert front.download("/latest.iso") == checksum(latest)


@pytest.mark.skipif(sys.platform != "linux", reason="connects from a second loopback address")
def test_the_log_names_the_client_and_not_whoever_it_claims_to_be(front, www):
    options = "--interface", "127.0.0.2", "--header", "X-Forwarded-For: 127.0.0.3"
    contents = {path: write_file(www / path, 1000) for path in ("releases/notes", "notes")}
    with front.serving() as log:
        for path, content in contents.items():
            assert front.download(f"/{path}", *options) == checksum(content)
    assert [("127.0.0.2" in line, "127.0.0.3" in line) for line in log] == [(True, False)] * 2
