"""What clients get from mirrors whose answers are odd, mislabelled or in error."""

import gzip
import os
import time
from email.utils import formatdate
from random import Random
from types import SimpleNamespace

import pytest
from aiohttp import web

from testkit.downloads import ask, checksum, serve
from testkit.mirror import Behaviour
from testkit.throttle import throttle
from testkit.web_servers import apache
from tests.support.mirrors import DATE, NOT_KEPT, pool

MB = 10**6
LARGE, SMALL, FIRST = 3 * MB, 50_000, 2**18
DATE_TEXT = formatdate(DATE, usegmt=True)


def put_packed(site, size, name):
    path, content = site.put(size, name=name)
    return path, store(site.directories[0] / path[1:], gzip.compress(content))


def store(file, content):
    file.write_bytes(content)
    os.utime(file, (DATE, DATE))
    return content


def answer_ranges_with_200(site, content_range):
    """The first mirror does. `content_range` is a template of that header, if it is to be sent."""

    def intercept(request):
        content = (site.directories[0] / request.path[1:]).read_bytes()
        span, headers = range(len(content))[request.http_range], {"Last-Modified": DATE_TEXT}
        if content_range and span:
            headers["Content-Range"] = content_range.format(span[0], span[-1], len(content))
        return web.Response(body=content[request.http_range], headers=headers)

    site.mirrors[0].behaviour.intercept = intercept


def check(url, path, content, headers=None, status=200):
    reply = ask(url, path, headers)
    assert (reply.status, checksum(reply.body)) == (status, checksum(content)), reply.body[:200]
    return reply.headers


def check_every_way(url, path, content):
    """A range may be answered with the whole file, but never with a part that poses as it."""
    assert ask(url, path, method="HEAD").headers["Content-Length"] == str(len(content))
    check(url, path, content, NOT_KEPT)
    parts = {"1000-": slice(1000, None), "-5": slice(-5, None), "0-0": slice(1), "0-": slice(None)}
    for text, part in (parts | {f"9-{2 * LARGE}": slice(9, None)}).items():
        if content[part]:
            reply = ask(url, path, {"Range": f"bytes={text}"} | NOT_KEPT)
            expected = {200: content, 206: content[part]}[reply.status]
            assert checksum(reply.body) == checksum(expected), text
    # Nor is a part kept as the file.
    for _ in range(2):
        check(url, path, content)


CONTENT_RANGES = {"valid": "bytes {}-{}/{}", "absent": None, "without a size": "bytes {}-{}/*"}


@pytest.mark.parametrize("content_range", CONTENT_RANGES.values(), ids=CONTENT_RANGES)
@pytest.mark.parametrize("size", [0, 1, 2, SMALL, FIRST, FIRST + 1, LARGE])
def test_a_range_sent_as_200_is_not_taken_for_the_file(alone, content_range, size):
    answer_ranges_with_200(alone, content_range)
    check_every_way(alone.url, *alone.put(size))


@pytest.mark.parametrize("content_range", CONTENT_RANGES.values(), ids=CONTENT_RANGES)
@pytest.mark.slow
def test_nor_is_it_beside_a_sound_mirror(tmp_path, content_range):
    with pool(tmp_path, 2) as pair:
        answer_ranges_with_200(pair, content_range)
        pair.mirrors[1].behaviour.delay_s = 0.02
        for size in (1, SMALL, FIRST, LARGE):
            check_every_way(pair.url, *pair.put(size))


def test_a_200_with_a_content_range_serves_as_a_206(alone):
    answer_ranges_with_200(alone, CONTENT_RANGES["valid"])
    path, content = alone.put(LARGE)
    check(alone.url, path, content[MB:], {"Range": f"bytes={MB}-"}, 206)
    assert all("Range" in request.headers for request in alone.mirrors[0].requests)


def test_a_content_range_that_the_length_belies_is_not_believed(alone):
    alone.mirrors[0].behaviour = Behaviour(
        ranges=False, headers={"Content-Range": f"bytes 0-0/{LARGE}"}
    )
    check_every_way(alone.url, *alone.put(LARGE))


@pytest.mark.parametrize("size", [1, FIRST])
def test_a_file_as_long_as_the_range_costs_a_sound_mirror_nothing_more(alone, size):
    path, content = alone.put(size)
    assert check(alone.url, path, content)["Accept-Ranges"] == "bytes"
    assert len(alone.mirrors[0].requests) == 1


ARCHIVES = ["a.crate", "a.bam", "a.tar.gz.1", "a.tar.gz", "a.tgz"]
LABELLING = {
    "AddEncoding x-gzip": "AddEncoding x-gzip .gz .tgz .crate .bam",
    "AddEncoding gzip": "AddEncoding gzip .gz .tgz .crate .bam",
    "magic": "MimeMagicFile /proc/self/cwd/magic\nAddEncoding x-gzip .gz .tgz",
    "Vary": "AddEncoding x-gzip .gz .tgz .crate .bam\nHeader append Vary Accept-Encoding",
}
WASM = "<Files *.wasm.gz>\nForceType application/wasm\n</Files>"


@pytest.fixture(scope="module")
def packed(tmp_path_factory, needs):
    needs("apache2")
    www, content = tmp_path_factory.mktemp("packed"), gzip.compress(Random(0).randbytes(2 * LARGE))
    for name in [*ARCHIVES, "app.wasm.gz"]:
        store(www / name, content)
    (www / "magic").write_text("0 string \\037\\213 application/octet-stream x-gzip\n")
    return SimpleNamespace(www=www, content=content)


@pytest.mark.parametrize("settings", LABELLING.values(), ids=LABELLING)
@pytest.mark.slow
def test_gzip_files_that_apache_labels_arrive_as_stored(packed, settings):
    content = packed.content
    with apache(packed.www, f"{settings}\n{WASM}") as host, serve(f"--upstream={host}") as (_, url):
        for path in (f"/{name}" for name in ARCHIVES):
            assert "gzip" in ask(host, path, method="HEAD").headers["Content-Encoding"]
            check(url, path, content[MB:], {"Range": f"bytes={MB}-"} | NOT_KEPT, 206)
            headers = check(url, path, content)
            assert headers["Content-Length"] == str(len(content))
            assert headers["Content-Encoding"] is None
            check(url, path, content[MB:], {"Range": f"bytes={MB}-"}, 206)
        headers = check(url, "/app.wasm.gz", content)
        assert headers["Content-Type"] == "application/wasm"
        assert headers["Content-Encoding"] == "gzip"


@pytest.mark.slow
def test_a_labelled_file_pools_with_one_that_is_not(packed):
    with (
        apache(packed.www, LABELLING["AddEncoding x-gzip"]) as labelling,
        apache(packed.www) as plain,
        throttle(labelling) as first,
        throttle(plain) as second,
        serve(f"--upstream={first.url}", f"--upstream={second.url}") as (_, url),
    ):
        first.rate = second.rate = 2 * MB
        check(url, "/a.crate", packed.content)
        assert min(first.passed, second.passed) > MB


@pytest.mark.parametrize(
    ("name", "media_type", "told", "passed_on"),
    [
        ("app.js.gz", "text/javascript", "gzip", "gzip"),
        ("app.js", "application/javascript", "gzip", "gzip"),
        ("notes.txt", "text/plain", "gzip", "gzip"),
        ("app.wasm.br", "application/wasm", "br", "br"),
        ("Packages.gz", "text/plain", "gzip", None),
        ("primary.xml.gz", "text/xml", "gzip", None),
        ("a.tar.gz", "application/x-tar", "gzip", None),
        ("a.bam", "text/plain", "x-gzip", None),
    ],
)
def test_a_label_is_passed_on_only_where_clients_should_unpack(
    alone, name, media_type, told, passed_on
):
    alone.mirrors[0].behaviour.headers = {"Content-Type": media_type, "Content-Encoding": told}
    headers = check(alone.url, *put_packed(alone, SMALL, name))
    assert (headers["Content-Type"], headers["Content-Encoding"]) == (media_type, passed_on)


def test_a_labelled_file_is_as_stored_in_a_whole_response_too(alone):
    # With no validators it cannot be fetched in pieces.
    labelled = {"Content-Encoding": "x-gzip"}
    alone.mirrors[0].behaviour = Behaviour(
        etag=lambda _: None, last_modified=False, headers=labelled
    )
    check_every_way(alone.url, *put_packed(alone, LARGE, "a.crate"))


@pytest.mark.parametrize("told", [{}, {"Content-Encoding": "x-gzip"}, {"Accept-Ranges": "bytes"}])
@pytest.mark.parametrize("name", ["page.html", "a.crate", "a.tar.gz"])
def test_what_a_mirror_compresses_unasked_is_unpacked(alone, told, name):
    alone.mirrors[0].behaviour = Behaviour(gzip=True, headers=told)
    for size in (SMALL, MB):
        is_page = name == "page.html"
        path, content = alone.put(size, name=name) if is_page else put_packed(alone, size, name)
        assert check(alone.url, path, content)["Content-Encoding"] is None


@pytest.mark.parametrize("etags", ["AddSuffix", "NoChange"])
@pytest.mark.slow
def test_ranges_of_what_apache_compresses_are_not_taken_for_the_files(tmp_path, needs, etags):
    needs("apache2")
    files = {"empty.txt": b"", "short.txt": b"short\n" * 100, "long.txt": b"long\n" * MB}
    files |= {"noise.bin": Random(0).randbytes(MB), "a.tar.gz": gzip.compress(b"twice")}
    for name, content in files.items():
        store(tmp_path / name, content)
    settings = f"SetOutputFilter DEFLATE\nSetEnv force-gzip 1\nDeflateAlterETag {etags}"
    with apache(tmp_path, settings) as host, serve(f"--upstream={host}") as (_, url):
        part = ask(host, "/short.txt", {"Range": "bytes=0-0"})
        assert (part.status, part.headers["Content-Encoding"]) == (206, "gzip")
        for name, content in files.items():
            assert check(url, f"/{name}", content)["Content-Encoding"] is None


@pytest.mark.parametrize("status", [408, 500, 502, 504])
@pytest.mark.parametrize("ranges", [True, False])
def test_a_request_that_meets_a_passing_error_is_made_again(alone, status, ranges):
    failed = set()

    def fail_each_once(request):
        if (asked := request.headers.get("Range")) in failed:
            return None
        failed.add(asked)
        return web.Response(status=status)

    alone.mirrors[0].behaviour = Behaviour(ranges=ranges, intercept=fail_each_once)
    check(alone.url, *alone.put(MB))


def test_an_error_that_lasts_is_soon_reported(alone):
    alone.mirrors[0].behaviour.intercept = lambda _: web.Response(status=500)
    began_at = time.monotonic()
    reply = ask(alone.url, alone.put(SMALL)[0])
    assert reply.status == 502 and b"answers 500" in reply.body
    assert time.monotonic() - began_at < 3 and len(alone.mirrors[0].requests) <= 8


@pytest.mark.parametrize("status", [400, 416, 500, 501])
def test_an_empty_file_is_served_though_its_range_is_an_error(alone, status):
    alone.mirrors[0].behaviour.intercept = lambda request: (
        web.Response(status=status) if "Range" in request.headers else None
    )
    check_every_way(alone.url, *alone.put(0))


@pytest.mark.parametrize("size", [10**15, 2**63, 10**19, 10**25])
@pytest.mark.parametrize("header", ["Content-Length", "Content-Range"])
def test_an_absurd_length_is_refused_with_the_cause(alone, size, header):
    def state_it(request):
        head = f"200 OK\r\nContent-Length: {size}"
        if header == "Content-Range":
            head = f"206 Partial Content\r\nContent-Length: 1\r\nContent-Range: bytes 0-0/{size}"
        request.transport.write(f"HTTP/1.1 {head}\r\nConnection: close\r\n\r\nx".encode())
        request.transport.close()
        return web.Response()

    alone.mirrors[0].behaviour.intercept = state_it
    reply = ask(alone.url, alone.put(1)[0])
    assert reply.status == 502 and b"states a length that is not from 0 to 100 TB" in reply.body


def headers_given(alone, *lines):
    """What the client is told of a file for which the mirror sends these lines."""
    alone.mirrors[0].behaviour.intercept = lambda _: web.Response(body=b"content", headers=lines)
    return check(alone.url, alone.put(0)[0], b"content")


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("Cache-Control", ["max-age=86400", "private"], "max-age=86400, private"),
        ("Cache-Control", ["max-age=5", f'x="{"x" * 600}"', "private"], "private, no-store"),
        ("Cache-Control", [], None),
        ("Content-Language", ["en", "cy"], "en, cy"),
        ("Age", ["290"], "290"),
        ("Age", ["0"], "0"),
        *(("Age", [value], None) for value in ["-1", "1.5", "soon", "1 2", "٣", ""]),
    ],
)
def test_lists_are_joined_and_only_a_valid_age_is_passed_on(alone, name, values, expected):
    headers = headers_given(alone, *((name, value) for value in values))
    assert headers.get_all(name) == (expected and [expected])


def test_an_age_that_grows_does_not_change_the_file(alone):
    behaviour = alone.mirrors[0].behaviour
    behaviour.intercept = lambda _: behaviour.headers.update(
        Age=str(len(alone.mirrors[0].requests))
    )
    path, content = alone.put(LARGE)
    assert check(alone.url, path, content)["ETag"] == check(alone.url, path, content)["ETag"]
    assert all("Range" in request.headers for request in alone.mirrors[0].requests)


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_a_304_and_a_multipart_206_tell_caches_what_a_200_does(alone, size):
    told = {"Cache-Control": "private, max-age=300", "Age": "290"}
    alone.mirrors[0].behaviour.headers = told | {"Content-Language": "cy"}
    path, content = alone.put(size)
    unchanged = ask(alone.url, path, {"If-None-Match": check(alone.url, path, content)["ETag"]})
    parts = ask(alone.url, path, {"Range": "bytes=0-4,100-104"})
    assert (unchanged.status, parts.status) == (304, 206)
    for reply in unchanged, parts:
        assert {name: reply.headers[name] for name in told} == told
    assert (unchanged.headers["Content-Language"], parts.headers["Content-Language"]) == (
        None,
        "cy",
    )
    assert parts.headers["Content-Type"].startswith("multipart/byteranges")
    assert b"Content-Type: application/octet-stream" in parts.body
    for refused in {"If-Match": '"other"'}, {"Range": f"bytes={size}-"}:
        assert ask(alone.url, path, refused).headers["Cache-Control"] is None
