"""What a server may ask of its upstream: prefixes, redirects, logins, certificates and proxies."""

import base64
import os
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest
from aiohttp import web

from testkit.downloads import ask, checksum, serve, write_file
from testkit.mirror import mirror
from testkit.processes import whittlecdn
from testkit.web_servers import certificate
from whittlecdn.delivery.origin.stores import check_files
from whittlecdn.delivery.origin.upstream.credentials import authorization
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.scheduling.scenario import Server

PASSWORD = "correct horse:battery"
LOGIN = f"Basic {base64.b64encode(f'ann:{PASSWORD}'.encode()).decode()}"
SIZE = 2_000_000


@pytest.fixture(scope="module")
def site(tmp_path_factory, needs):
    """An upstream with TLS and a login, two other hosts with TLS, and one without."""
    needs("openssl")
    home = tmp_path_factory.mktemp("access")
    tls = certificate(home)
    site = SimpleNamespace(content=write_file(home / "www/pub/file", SIZE), redirects={})
    (home / "www/private").write_text("a decoy outside the prefix")

    def guard(request):
        if request.headers.get("Authorization") != LOGIN:
            return web.Response(status=401)
        if location := site.redirects.get(request.path):
            return web.Response(status=302, headers={"Location": location})
        return None

    with (
        mirror(home / "www", tls=tls, intercept=guard) as site.upstream,
        mirror(home / "www", tls=tls) as site.allowed,
        mirror(home / "www", tls=tls) as site.other,
        mirror(home / "www") as site.plain,
    ):
        (home / "logins").write_text(f"# Ours.\n{site.upstream.url}/pub ann:{PASSWORD}\n")
        hosts = [
            f"--redirect-host={urlsplit(each.url).netloc}" for each in (site.allowed, site.plain)
        ]
        files = f"--credentials-file={home / 'logins'}", f"--upstream-ca-file={tls[0]}"
        told = "--log-level=debug", f"--save-scenario={home / 'saved.toml'}"
        with serve(f"--upstream={site.upstream.url}/pub/", *hosts, *files, *told) as (process, url):
            site.url = url
            yield site
            written = process.stderr + process.stdout + (home / "saved.toml").read_text()
        assert not any(
            secret in written for secret in ("horse", LOGIN[6:], "signature", "Traceback")
        )


def test_it_logs_in_and_sends_on_nothing_of_the_clients(site):
    theirs = {"Authorization": "Bearer theirs", "Cookie": "theirs", "Host": "theirs.example"}
    assert checksum(ask(site.url, "/file?theirs", theirs).body) == checksum(site.content)
    assert "theirs" not in repr(site.upstream.requests)


def test_no_path_leads_out_of_the_prefix(site):
    targets = ["/../private", "/%2e%2e/private", "/..%2fprivate", "/%252e%252e/private"]
    targets += ["/..%5cprivate", "/..;/private", "/a/../../private", "/%00", "/?/../private"]
    host = urlsplit(site.plain.url).netloc
    targets += [f"//{host}/private", f"/@{host}/private", f"{site.plain.url}/private"]
    assert {ask(site.url, target).status for target in targets} == {404}
    for request in site.upstream.requests:
        assert request.path.startswith("/pub/") and ".." not in unquote(unquote(request.path))
    assert not site.plain.requests


def test_a_redirect_to_an_allowed_host_is_followed_without_the_login(site):
    site.redirects |= {"/pub/near": "far", "/pub/far": f"{site.allowed.url}/pub/file?signature=%2F"}
    assert checksum(ask(site.url, "/near").body) == checksum(site.content)
    assert {request.path for request in site.allowed.requests} == {"/pub/file?signature=%2F"}
    assert not any("Authorization" in request.headers for request in site.allowed.requests)


def test_other_redirects_are_refused_with_their_cause(site):
    other = urlsplit(site.other.url).netloc
    causes = {
        f"https://{other}/pub/file?signature": f"--redirect-host {other}",
        f"{site.plain.url}/pub/file": "redirects from https to http",
        "file:///nowhere": "redirects from https to file",
        "/pub/moved": "redirects more than 5 times",
    }
    for location, cause in causes.items():
        site.redirects["/pub/moved"] = location
        reply = ask(site.url, "/moved")
        assert reply.status == 502
        assert cause in reply.body.decode()
    assert not site.other.requests and not site.plain.requests


def test_a_mirror_with_a_bad_certificate_is_not_used(tmp_path, needs):
    needs("openssl")
    content = write_file(tmp_path / "www/file", SIZE)
    unknown, misnamed = certificate(tmp_path / "a"), certificate(tmp_path / "b", "other.example")
    with (
        mirror(tmp_path / "www", tls=unknown) as first,
        mirror(tmp_path / "www", tls=misnamed) as second,
        mirror(tmp_path / "www") as good,
    ):
        upstreams = [f"--upstream={each.url}" for each in (first, second, good)]
        with serve(*upstreams, f"--upstream-ca-file={misnamed[0]}") as (process, url):
            assert checksum(ask(url, "/file").body) == checksum(content)
            faults = {e["url"]: e["why"] for e in process.wait_for_event("server fails", 2)}
    assert "not trusted: self-signed" in faults[first.url]
    assert "not trusted: IP address mismatch" in faults[second.url]
    assert not first.requests and not second.requests


def test_the_usual_proxy_variables_are_honoured(tmp_path):
    content = write_file(tmp_path / "file", SIZE)
    with mirror(tmp_path) as proxy, mirror(tmp_path) as behind, mirror(tmp_path) as direct:
        # The mock answers a proxy's requests from its own files.
        variables = {"http_proxy": proxy.url, "no_proxy": urlsplit(direct.url).netloc}
        upstreams = f"--upstream={behind.url}", f"--upstream={direct.url}"
        with serve(*upstreams, env=variables | {"NO_PROXY": ""}) as (_, url):
            assert checksum(ask(url, "/file").body) == checksum(content)
    assert {request.headers["Host"] for request in proxy.requests} == {urlsplit(behind.url).netloc}
    assert direct.requests and not behind.requests


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "scheme"),
    [("all_proxy", "socks5"), ("ALL_PROXY", "socks5h"), ("http_proxy", "ftp")],
)
def test_a_proxy_that_cannot_be_used_is_refused_at_the_start(tmp_path, variable, scheme):
    environment = {n: v for n, v in os.environ.items() if not n.lower().endswith("_proxy")}
    with mirror(tmp_path) as only:
        environment[variable] = f"{scheme}://ann:horse@{urlsplit(only.url).netloc}"
        done = whittlecdn("serve", "--port=0", f"--upstream={only.url}", env=environment)
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert f"{variable.lower()} is not an HTTP proxy" in line and "horse" not in line


@pytest.mark.parametrize("escape", ["no_proxy", "http_proxy"])
@pytest.mark.slow
def test_a_proxy_that_applies_to_no_upstream_is_no_matter(tmp_path, escape):
    content = write_file(tmp_path / "file", 100)
    with mirror(tmp_path) as only:
        host = urlsplit(only.url).netloc
        variables = dict.fromkeys(["all_proxy", "https_proxy"], f"socks5://{host}")
        variables |= {"no_proxy": "", "NO_PROXY": "", escape: host}
        with serve(f"--upstream={only.url}", env=variables) as (_, url):
            assert ask(url, "/file").body == content


def test_an_at_sign_in_an_upstreams_path_is_no_login(tmp_path):
    content = write_file(tmp_path / "npm/@scope/pkg@1.0/file", 100)
    with mirror(tmp_path) as only, serve(f"--upstream={only.url}/npm/@scope/pkg@1.0") as (_, url):
        assert ask(url, "/file").body == content


@pytest.mark.slow
@pytest.mark.parametrize(
    "upstream",
    [
        "http://ann:horse@a.example/pkg@1.0",
        "http://horse@a.example",
        "http://ann:horse/shoe@a.example",
        "http://ann:horse#shoe@a.example",
        "http://ann:horse?shoe@a.example",
        "http://ann:[horse@a.example",
        "ftp://ann:horse@a.example",
        "http:/ann:horse@a.example",
        "ann:horse@a.example",
    ],
)
def test_a_login_in_an_upstream_is_refused_and_never_repeated(upstream):
    done = whittlecdn("serve", "--port=0", f"--upstream={upstream}")
    assert done.returncode == 2
    assert "--upstream: " in done.stderr and "horse" not in done.stderr


@pytest.mark.parametrize(
    ("upstream", "expected"),
    [
        ("https://a.example/pub", "Bearer wide"),
        ("https://A.example:443/pub/linux", "Bearer narrow"),
        ("https://a.example/pub/linux-2", "Bearer wide"),
        ("https://a.example.org/pub", None),
        ("https://a.example:8443/pub", None),
        ("http://a.example/pub", None),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_login_goes_to_the_longest_url_that_it_is_for(tmp_path, upstream, expected, encoding):
    text = "https://a.example/pub/linux/\tbearer narrow \r\n\r\nhttps://a.example Bearer wide"
    (tmp_path / "logins").write_bytes(text.encode(encoding))
    assert authorization(tmp_path / "logins", upstream) == expected


def test_a_faulty_line_of_logins_is_named_but_not_quoted(tmp_path):
    (tmp_path / "logins").write_text(f"\nann:{PASSWORD}\n")
    with pytest.raises(InputError, match="logins, line 2: expected a URL") as raised:
        authorization(tmp_path / "logins", "https://a.example")
    assert "horse" not in str(raised.value).replace(os.fspath(tmp_path), "")


def test_logins_that_fit_no_upstream_are_warned_of(tmp_path):
    (tmp_path / "logins").write_text("http://a.example Bearer token")
    server = Server(upstream="https://a.example", credentials_file=str(tmp_path / "logins"))
    with pytest.warns(InputWarning, match="has no line for any of its upstreams"):
        check_files([server])
