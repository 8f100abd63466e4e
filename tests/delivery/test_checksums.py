"""Reading files of checksums, and when `serve` and `queue` do so."""

import os
import re
import signal
import subprocess
import sys
import unicodedata
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from testkit.downloads import checksum, serve
from testkit.processes import wait_for, whittlecdn
from whittlecdn.delivery.contract import checksums
from whittlecdn.delivery.contract.checksums import read_checksums
from whittlecdn.delivery.contract.wire import decode_path
from whittlecdn.deploy.real_files import checksums_reader
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.scheduling.scenario_file import load_scenario

A, B = checksum(b"a"), checksum(b"b")
PLAIN = f"{A}  a.iso\n{B}  dir/é 1.iso\n"
DIGESTS = {"/a.iso": A, "/dir/é 1.iso": B}
SIGNED = """-----BEGIN PGP SIGNED MESSAGE-----
Hash: SHA256

{}-----BEGIN PGP SIGNATURE-----
Version: 2

iHUEARYIAB0WIQ
=Ab1c
-----END PGP SIGNATURE-----
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "SUMS"


@pytest.mark.skipif(sys.platform != "linux", reason="names that only Linux allows")
@pytest.mark.parametrize("mode", ["--text", "--binary", "--tag"])
def test_it_reads_what_sha256sum_writes(mode, file, tmp_path, needs):
    names = ["plain", "a/b c", "*star", " lead", "trail ", "#hash", "100%25", "a) = b", "e\u0301"]
    names += ["back\\slash", "not\\newline", "new\nline", "日本\u2028", os.fsdecode(b"\xe9.iso")]
    (tmp_path / "a").mkdir()
    for name in names:
        (tmp_path / name).write_bytes(os.fsencode(name))
    file.write_bytes(subprocess.check_output([needs("sha256sum"), mode, *names], cwd=tmp_path))

    def asked_for(name):
        return unicodedata.normalize("NFC", decode_path("/" + quote(os.fsencode(name))))

    with pytest.warns(InputWarning, match="line 4: ' lead' starts or ends with white space"):
        digests = read_checksums(file)
    assert digests == {asked_for(name): checksum(os.fsencode(name)) for name in names}


FORMS = {
    "prefixes": f"{A}  ./a.iso\n{B} */dir//./é 1.iso",
    "one space or a tab": f"{A} a.iso\n{B}\tdir/é 1.iso\n",
    "upper case": PLAIN.replace(A, A.upper()),
    "comments and blank lines": f"# sums\n\n \n  {PLAIN}\n",
    "tags": f"SHA256 (a.iso) = {A} \nSHA2-256(dir/é 1.iso)= {B}\n",
    "Windows": f"{A}  .\\a.iso\r\n{B}  dir\\é 1.iso\r\n",
    "decomposed": unicodedata.normalize("NFD", PLAIN),
    "joined, with repeats": f"{PLAIN}\ufeff{PLAIN}",
    "signed": SIGNED.format(f"- {PLAIN}"),
    "two signed": "".join(map(SIGNED.format, PLAIN.splitlines(keepends=True))),
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_means_the_same(text, encoding, file):
    file.write_bytes(text.encode(encoding))
    assert read_checksums(file) == DIGESTS


def test_a_name_in_another_encoding_is_warned_of_and_spoils_no_other(file):
    file.write_bytes(PLAIN.encode() + f"{A}  é".encode("cp1252"))
    with pytest.warns(InputWarning, match="line 3: .* is not UTF-8"):
        assert read_checksums(file) == DIGESTS | {decode_path("/%E9"): A}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("<html>", "expected a SHA-256 digest and then a name, not '<html>'"),
        (A, "expected a SHA-256 digest and then a name"),
        (f"{A}  b\0{B}  c\0", "expected a SHA-256 digest and then a name"),
        (f"{A[:32]}  b", "the digest has 32 digits, as MD5 does, but SHA-256 has 64"),
        (f"{A[:63]}  b", "the digest has 63 digits, but"),
        (f"SHA3-256 (b) = {A}", "the digest is 'SHA3-256', but SHA-256 is needed"),
        (f"{B}  ./a.iso", "'./a.iso' has another digest on an earlier line"),
        (f"{A}  -", "'-' stands for standard input"),
        (f"{A}  ../b", "'../b' is not the path of a file"),
        (f"{A}  ", "'' is not the path of a file"),
        (f"\\{A}  b\\", "'\\\\' is not an escape"),
        (f"{A}  {'b' * 10_000}", "over 10,000 characters long"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_bad_line_is_named(line, cause, file):
    file.write_text(f"{PLAIN}{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(f"{file}, line 3: {cause}")):
        read_checksums(file)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "has no checksums"),
        (SIGNED.format("# none\n").encode(), "has no checksums"),
        (PLAIN.encode("utf-16")[:-1], "not a text file"),
        (PLAIN.encode() * 6, "longer than the limit of 10 lines"),
    ],
    ids=["empty", "only a wrapper", "cut short", "long"],
)
def test_a_bad_file_is_named(content, cause, file, monkeypatch):
    monkeypatch.setattr(checksums, "MAX_LINES", 10)
    file.write_bytes(content)
    with pytest.raises(InputError, match=re.escape(f"{file}: {cause}")):
        read_checksums(file)


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site.toml").write_text("""
        servers.s1 = { rate = 1e6, url = "http://127.0.0.1:9001", directory = "." }
        files.all = { paths = "/*", servers = "s1" }
        web.checksums = "SUMS"
    """)
    return tmp_path / "site.toml"


def test_a_reload_reads_the_file_ahead_and_only_if_it_has_changed(site, file):
    file.write_text(PLAIN, encoding="utf-8")
    scenario = load_scenario(site)
    reloader = SimpleNamespace(read=lambda: SimpleNamespace(scenario=scenario))
    checksums_in = checksums_reader(reloader, scenario, str(site))
    first = checksums_in(scenario)
    reloader.read()
    assert checksums_in(scenario) is first == DIGESTS
    file.write_text(f"{B}  a.iso")
    assert checksums_in(scenario) == {"/a.iso": B}
    file.unlink()
    with pytest.raises(InputError, match="cannot read it"):
        reloader.read()


@pytest.mark.parametrize("command", [["serve", "--scenario"], ["queue"]], ids=["serve", "queue"])
def test_a_bad_file_beside_the_scenario_stops_the_start_with_one_error(command, site, file):
    file.write_text("nonsense")
    done = whittlecdn(*command, site, "--port=0")
    assert (done.returncode, done.stdout) == (2, "")
    (error,) = done.stderr.splitlines()
    assert f"{file}, line 1: expected" in error


def test_serve_saves_where_the_file_is_and_refuses_to_reload_a_bad_one(site, file, tmp_path):
    file.write_text(PLAIN, encoding="utf-8")
    saved = tmp_path / "saved.toml"
    with serve(f"--scenario={site}", f"--save-scenario={saved}") as (process, _):
        assert load_scenario(saved).web.checksums == str(file)
        file.write_text("nonsense")
        process.popen.send_signal(signal.SIGHUP)
        wait_for(lambda: "reload refused" in process.stderr, "the refusal")
