import bz2
import gzip
import json
import lzma
import random
import warnings

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from testkit import log_samples as samples
from testkit.log_samples import ENTRIES, REQUESTS, START, Entry, log_text
from tests.workload.reading import requests
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.lines import zstd
from whittlecdn.workload.logs.reader import Logs
from whittlecdn.workload.logs.sieve import Skip

# Tables here are as small as what they test allows; test_log_fields.py covers those two warnings.
pytestmark = pytest.mark.filterwarnings(
    "error::whittlecdn.scheduling.errors.InputWarning",
    "ignore:.* has no (method|status) (or status )?field",
    "ignore:.* whose values are all '/",
)
every_format = pytest.mark.parametrize("writer", samples.HEADERS, ids=lambda w: w.__name__)

EXPECTED = [entry[:3] for entry in REQUESTS]
ORDINARY_SKIPS = {Skip.METHOD: 1, Skip.STATUS: 1, Skip.EMPTY: 1}
SAVED_AS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n  \n").encode(),
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "zeros after a crash": lambda text: text.encode() + bytes(4096),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip twice": lambda text: gzip.compress(gzip.compress(text.encode())),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "zstd": lambda text: zstd.compress(text.encode()),
    "zstd in two frames": lambda text: b"".join(map(zstd.compress, (b"\n", text.encode()))),
}


def counts(logs):
    return {reason: lines.count for reason, lines in logs.skipped.items()}


def table(header, *rows):
    return "".join(f"{line}\n" for line in (header, *rows))


@every_format
def test_every_format_reads_the_same_however_it_was_saved(logs_of, writer):
    for how, save in SAVED_AS.items():
        logs = logs_of(save(log_text(writer)))
        assert (requests(logs), counts(logs)) == (EXPECTED, ORDINARY_SKIPS), how


def test_each_file_has_its_own_format_and_may_be_empty(logs_of):
    texts = log_text(samples.squid), "", samples.HEADERS[samples.iis], log_text(samples.caddy)
    assert requests(logs_of(*texts)) == 2 * EXPECTED


@pytest.mark.parametrize("writer", [samples.csv, samples.cloudfront, samples.common])
def test_files_joined_with_cat(logs_of, writer):
    logs = logs_of(2 * log_text(writer).encode("utf-8-sig"))
    assert (requests(logs), logs.lines_skipped) == (2 * EXPECTED, 6)


def test_a_title_that_sounds_like_a_header_does_not_make_a_table(logs_of):
    with pytest.warns(InputWarning, match="1 × not a log entry"):
        assert requests(logs_of("time path size\n" + log_text(samples.common))) == EXPECTED


def test_w3c_fields_may_change_midway(logs_of):
    assert requests(logs_of(log_text(samples.cloudfront) + log_text(samples.iis))) == 2 * EXPECTED


def test_skipped_lines_have_a_count_and_a_first_number_across_pages(logs_of):
    lines = [samples.combined(REQUESTS[0])] * 5000
    lines[3999] = lines[4500] = "nginx: worker exited"
    lines[4200] = lines[4200].replace("/Mar/", "/Mrz/")
    lines[4300] = lines[4300].replace(" 512 ", " 5x2 ")
    logs = logs_of(table(*lines))
    with pytest.warns(InputWarning, match=r"2 × not a log entry \(first at line 4000\)"):
        assert len(requests(logs)) == 4996
    firsts = {reason: lines.first_line for reason, lines in logs.skipped.items()}
    assert firsts == {Skip.UNREADABLE: 4000, Skip.TIME: 4201, Skip.SIZE: 4301}


@pytest.mark.parametrize(
    "writer", [samples.combined, samples.cloudfront, samples.iis, samples.squid, samples.caddy]
)
def test_a_last_line_cut_within_its_size_is_not_a_smaller_request(logs_of, writer):
    last = writer(Entry(START, "/late", 987_654))
    logs = logs_of(log_text(writer) + last[: last.index("987654") + 3])
    with pytest.warns(InputWarning, match="1 × cut off"):
        assert requests(logs) == EXPECTED


def test_a_cut_off_gzip_is_read_as_far_as_it_goes(logs_of):
    whole = gzip.compress(log_text(samples.common).encode())
    with pytest.warns(InputWarning, match="cut off"):
        assert requests(logs_of(whole[:-8])) == EXPECTED


@pytest.mark.parametrize(
    ("request_line", "path"),
    [
        ("GET /old.html", "/old.html"),
        ("GET /a b.html HTTP/1.0", "/a b.html"),
        ("get /a\xa0HTTP/1.0", "/a"),
        ('GET /say"hi" HTTP/1.0', '/say"hi"'),
        (r"GET /say\"hi\" HTTP/1.0", '/say"hi"'),
        (r"GET /caf\xC3\xA9 HTTP/1.1", "/café"),
        ("GET /cafe%CC%81?token=secret HTTP/1.1", "/café"),
        ("GET /what%3F HTTP/1.1", "/what?"),
        ("GET http://example.org HTTP/1.1", "/"),
        ("GET https://user:pw@example.org:8443/a?b=/c HTTP/1.1", "/a"),
    ],
)
def test_paths(logs_of, request_line, path):
    line = f'- - - [15/Mar/2024:10:53:20 +0000] "example.org" "{request_line}" 200 7\n'
    assert requests(logs_of(line)) == [(START, path, 7)]


def test_what_scanners_send_is_not_a_fault_of_the_log(logs_of):
    junk = '- - - [15/Mar/2024:10:53:20 +0000] "\\x16\\x03" 400 150 "-" "-"\n'
    logs = logs_of(junk + log_text(samples.combined, REQUESTS))
    assert (requests(logs), counts(logs)) == (EXPECTED, {Skip.METHOD: 1})


@pytest.mark.parametrize(
    ("stamp", "fields", "late"),
    [
        ("1710500000", [], 0),
        ("1710500000,25", [], 0.25),
        ("1.710.500.000", [], 0),
        ("1710500000250", [], 0.25),
        ("1710500000250000", [], 0.25),
        ("1710500000250000000", [], 0.25),
        ("20240315105320", [], 0),
        ("20240315T105320Z", [], 0),
        ("2024-03-15t10:53:20.250000000z", [], 0.25),
        ("2024-03-15 16:23:20+05:30", [], 0),
        ("2024-03-15 10:53:20 UTC", [], 0),
        ("2024-03-15 12:53:20 GMT+2", [], 0),
        ("2024/03/15 06:53:20 EDT", [], 0),
        ("Fri, 15 Mar 2024 10:53:20 GMT", [], 0),
        ("Fri Mar 15 10:53:20 2024", [], 0),
        ("[15/MAR/2024:11:53:20 +0100]", [], 0),
        ("Mar 15, 2024 @ 10:53:20.250", [], 0.25),
        ("1.71050000025E+09", [], 0.25),
        ("15/03/2024 10:53:20,25", [], 0.25),
        ("3/15/24 10:53:20 PM", [], 12 * 3600),
        ("3/15/2024 10:53", [], -20),
        ("04.03.2024 10:53:20", [], -11 * 86_400),
        ("04/03/2024 10:53:20", ["dates=day-first"], -11 * 86_400),
        ("04/03/2024 10:53:20", ["dates=month-first"], 19 * 86_400),
        ("2024-03-15 11:53:20", ["zone=Europe/Paris"], 0),
        ("15 March 2024 06:53:20", ["zone=-04:00"], 0),
        ("2024-03-15 10:53:20Z", ["zone=Asia/Tokyo"], 0),
        ("45366,4537037037", ["unit=days"], 0),
        ("45366 10:53:20", [], 0),
        ("1500", ["unit=ms"], 1.5 - START),
    ],
)
def test_stamps(logs_of, stamp, fields, late):
    [(time, _, _)] = requests(logs_of(table("time;path;size", f"{stamp};/a;1"), fields=fields))
    assert time == pytest.approx(START + late, abs=1e-5)


def test_stamps_of_changing_width_and_zone_in_one_column(logs_of):
    stamps = "1/1/1970 9:10:11", "10/10/1970 10:11:12", "1/1/1970 9:10:11.5 +0100"
    for count in (2, 3):
        text = table("time,path,size", *(f"{stamp},/a,1" for stamp in stamps[:count]))
        meant = [33_011, 282 * 86_400 + 36_672, 29_411.5]
        assert [time for time, _, _ in requests(logs_of(text))] == meant[:count]


def test_a_later_date_settles_the_order_of_an_earlier_one(logs_of):
    text = table("date,time,path,size", "04/03/2024,10:53:20,/a,1", "15/03/2024,10:53:20,/a,1")
    assert [time for time, _, _ in requests(logs_of(text))] == [START - 11 * 86_400, START]


@pytest.mark.parametrize("stamp", ["0", "", "nan", "10:53:20", "31/31/2024 10:53:20", "1e400"])
def test_a_bad_stamp_is_skipped_rather_than_guessed(logs_of, stamp):
    rows = f"{START},/a,1", f"{stamp},/b,1", f"{START},/c,1"
    with pytest.warns(InputWarning, match=r"1 × unreadable time \(first at line 3\)"):
        assert len(requests(logs_of(table("time,path,size", *rows)))) == 2


def test_times_that_are_no_dates_count_seconds(logs_of):
    with pytest.warns(InputWarning, match="read as seconds"):
        found = requests(logs_of(table("t,file,size", "0,a,1.5", "2.5,b,1.250")))
    assert found == [(0, "/a", 1.5), (2.5, "/b", 1.25)]


@pytest.mark.parametrize(
    ("sizes", "fields", "meant"),
    [
        (["1,234", "12"], [], [1234, 12]),
        (["1.234", "1.234.567"], [], [1234, 1_234_567]),
        (["1,234", "0,5"], [], [1.234, 0.5]),
        (["1.234"], ["decimal=comma"], [1234]),
        (["1.234"], ["decimal=point"], [1.234]),
        (["1 234", "1'234", "1,234.5", " 77 ", "1.5e3"], [], [1234, 1234, 1234.5, 77, 1500]),
        (["8 MB", "2KiB"], [], [8e6, 2048]),
    ],
)
def test_sizes(logs_of, sizes, fields, meant):
    text = table("time;path;size", *(f"{START};/a;{size}" for size in sizes))
    assert [size for _, _, size in requests(logs_of(text, fields=fields))] == meant


@pytest.mark.parametrize(
    ("name", "fields", "unit"),
    [
        ("Size (KB)", [], 1e3),
        ("sizeMiB", [], 2**20),
        ("traffic_gb", ["size=traffic_gb"], 1e9),
        ("thumb", ["size=thumb"], 1),
    ],
)
def test_a_unit_in_the_header_applies_to_plain_numbers(logs_of, name, fields, unit):
    text = table(f"time;path;{name}", *(f"{START};/a;{size}" for size in ("2", "0,5", "8 MB", "-")))
    sizes = [size for _, _, size in requests(logs_of(text, fields=fields))]
    assert sizes == [2 * unit, unit / 2, 8e6]


def test_a_gzip_cut_off_before_its_first_line_is_said_to_be(logs_of):
    logs = logs_of(gzip.compress(log_text(samples.combined).encode())[:12])
    with pytest.warns(InputWarning, match="cut off"), pytest.raises(InputError, match="no entries"):
        requests(logs)


def test_statuses(logs_of):
    statuses = "200 OK", "206.0", "2.00E+02", "2000", "-", "#REF!"
    logs = logs_of(table("time,path,size,status", *(f"{START},/a,1,{s}" for s in statuses)))
    with pytest.warns(InputWarning, match="1 × unreadable status"):
        assert len(requests(logs)) == 3


def test_quotes_may_hold_line_breaks_but_a_stray_one_swallows_nothing(logs_of):
    rows = f'{START},"two\nlines",/a,1,', f'{START},,/b,2,"open', f'{START},,/c,3,"open'
    logs = logs_of(table("time,agent,path,size,note", *rows))
    assert requests(logs) == [(START, "/a", 1), (START, "/b", 2), (START, "/c", 3)]


def test_fields_can_be_named_or_numbered(logs_of):
    rows = f"/a {START} 5 9", f"/b {START} 6 9"
    expected = [(START, "/a", 5), (START, "/b", 6)]
    named, numbered = ["path=Wo", "time=wann", "size=menge"], ["path=1", "time=2", "size=3"]
    with_header = table("wo wann menge dauer", *rows)
    assert requests(logs_of(with_header, fields=named)) == expected
    assert requests(logs_of(with_header, fields=numbered)) == expected
    assert requests(logs_of(table(*rows), fields=numbered)) == expected
    nested = json.dumps({"at": START, "in": {"n": 1, "url": "/a"}, "out": {"n": 5}})
    assert requests(logs_of(nested, fields=["time=at", "size=out.n"])) == expected[:1]


@pytest.mark.parametrize(
    ("line", "fields"),
    [
        (
            "owner bucket [15/Mar/2024:10:53:20 +0000] 192.0.2.3 - 3E57 REST.GET.OBJECT a "
            '"GET /a HTTP/1.1" 200 - 700 900 50 10 "-" "curl/8.5.0" -',
            "time=3 method=10 path=10 status=11 size=13",
        ),
        (
            "h2 2024-03-15T10:53:20.000000Z app/lb/50dc 192.0.2.3:2817 10.0.0.1:80 0.001 0.048 "
            '0.000 200 200 34 700 "GET https://example.org:443/a HTTP/2.0" "curl/8.5.0"',
            "time=2 method=13 path=13 status=9 size=12",
        ),
        (
            '[2024-03-15T10:53:20.000Z] "GET /a HTTP/2" 200 - 0 700 226 "a, b, c, d, e, f"',
            "time=1 method=2 path=2 status=3 size=6",
        ),
        (
            "192.0.2.3, -, 3/15/2024, 10:53:20, W3SVC2, WEB1, 10.0.0.1, 45, 163, 700, 200, 0, "
            "GET, /a, -,",
            "date=3 time=4 method=13 path=14 status=11 size=10",
        ),
    ],
    ids=["S3", "Application Load Balancer", "Envoy", "IIS native"],
)
def test_numbered_fields_count_the_columns_between_spaces(logs_of, line, fields):
    assert requests(logs_of(table(line, line), fields=fields.split())) == 2 * [(START, "/a", 700)]


def test_squid_behind_syslog(logs_of):
    lines = (f"Mar 15 10:53:20 proxy squid[812]: {samples.squid(entry)}" for entry in ENTRIES)
    assert requests(logs_of(table(*lines))) == EXPECTED


def test_w3c_cells_may_be_quoted_or_hold_a_stray_quote(logs_of):
    rows = (f"{START} {agent} /a 1" for agent in ('"Mozilla/5.0 (X11)"', '"Mozilla/5.0+(X11)'))
    text = table("#Fields: time cs(User-Agent) cs-uri-stem sc-bytes", *rows)
    assert requests(logs_of(text)) == 2 * [(START, "/a", 1)]


def test_folders_and_patterns_name_each_file_once(tmp_path):
    folder = tmp_path / "logs [old]"
    (folder / "03").mkdir(parents=True)
    (folder / ".DS_Store").write_bytes(bytes(range(256)))
    logs = folder / "03" / "a.log", folder / "b[1].log", tmp_path / "access.log.1"
    for log in logs:
        log.write_bytes(log_text(samples.common).encode())
    assert requests(Logs([folder, tmp_path / "access.log*", *logs])) == 3 * EXPECTED
    with pytest.raises(InputError, match=r"\*\.gz: no file matches"):
        Logs([tmp_path / "*.gz"])


def test_without_method_status_or_size_every_row_is_a_request(logs_of):
    with pytest.warns(InputWarning, match="size of 1"):
        assert requests(logs_of(table("time,path", f"{START},/a"))) == [(START, "/a", 1)]
    text = table("time,path,client", f"{START},/a,x")
    assert requests(logs_of(text, fields=["size=none"])) == [(START, "/a", 1)]


def test_json_as_templates_and_servers_really_write_it(logs_of):
    lines = [
        '{"level":"info","ts":1,"msg":"serving initial configuration"}',
        f'{{"time":{START},"uri":"/caf\\xC3\\xA9","size":1,}}',
        f'{{"Time":"{START}","URI":"/b\\nc","Size":"2"}},',
        f'{{"time":{START},"uri":"/c","size":[3]}}',
    ]
    logs = logs_of(table(*lines))
    with pytest.warns(InputWarning, match="1 × not a log entry"):
        assert requests(logs) == [(START, "/café", 1), (START, "/b\nc", 2)]


@pytest.mark.parametrize(
    ("content", "fields", "cause"),
    [
        ("", [], "no requests found: there are no entries"),
        (log_text(samples.common, ENTRIES[3:4]), [], r"1 × not a GET \(first at line 1\)"),
        ("It was a dark night.\n" * 50, [], "not an access log"),
        (random.Random(1).randbytes(100_000), [], "not an access log"),
        (b"PK\x03\x04...", [], "zip archive"),
        (b"\x1f\x8b" + bytes(100), [], "damaged"),
        (b"\x28\xb5\x2f\xfd" + b"\xff" * 100, [], "damaged"),
        ("2024/03/15 10:53:00 [error] 1#1: *1 open() failed\n", [], "an error log"),
        ("[Fri Mar 15 10:53:00.1 2024] [core:notice] [pid 1] AH00094\n", [], "an error log"),
        ("1.2.3.4:5 [15/Mar/2024:10:53:20.1] in b/s 0/0/5 212 -- 1/1/0/0/0 0/0\n", [], "TCP log"),
        ('- - - [15/Mar/2024:10:53:20 +0000] "GET /a HTTP/1.1" "curl"\n', [], "find the status"),
        (json.dumps([{"ts": START}], indent=2), [], "not one object a line"),
        ('{"a":' * 100_000, [], "not one object a line"),
        (log_text(samples.common) + "a" * 1_000_001, [], "line 9: longer than the limit"),
        ("time,path,size\n" + "x\n" * 500_000, [], r"no requests found: 1\d\d,\d+ × not a log"),
        (f"time,path,octets\n{START},/a,1\n", [], "the size among octets; .* --field size=NAME"),
        (f"time,path,octets\n{START},/a,1\n", ["size=octet"], "did you mean 'octets'"),
        ("time,path,size\n\n04/03/2024 10:00:00,/a,1\n", [], "line 3: '04/03/2024' .*day-first"),
        (f"time;path;size\n{START};/a;1.234\n", [], "line 2: '1.234' .*decimal=comma"),
        ("time,path,size\n45366.45,/a,1\n", [], "line 2: '45366.45' .*unit=days"),
        ("time,path,size\n1.7105E+12,/a,1\n", [], "line 2: .* a spreadsheet has shortened"),
        ("time,path,size\n53:20.1,/a,1\n", [], "line 2: .* a spreadsheet has shortened"),
        ("#Fields: date time cs-uri-stem sc-win32-status\n", [], "once Bytes Sent is ticked"),
        (f"time,path,size,code\n{START},/a,1,7\n", [], r"as CSV \(.*status=code.*mistake"),
        (json.dumps({"msg": samples.caddy(ENTRIES[0]), "time": START}), [], "the path among msg"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(logs_of, content, fields, cause):
    with pytest.raises(InputError, match=rf"access0\.log.*{cause}"):
        requests(logs_of(content, fields=fields))


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ("size", "expected NAME=VALUE"),
        ("path=none", "cannot be read without its path"),
        ("sise=bytes", "did you mean 'size'"),
        ("dates=dmy", "expected one of day-first, month-first"),
        ("zone=Mars/Olympus", "unknown time zone"),
        ("zone=../x", "unknown time zone"),
    ],
)
def test_bad_hints(field, cause):
    with pytest.raises(InputError, match=cause):
        Hints.parse([field])


@settings(
    derandomize=True,
    max_examples=100,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    writer=st.sampled_from(list(samples.HEADERS)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=6)), max_size=8
    ),
)
def test_damage_gives_sound_requests_or_a_refusal(logs_of, writer, edits):
    content = bytearray(log_text(writer).encode())
    for fraction, length, insert in edits:
        at = int(fraction * len(content))
        content[at : at + length] = insert
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        try:
            found = requests(logs_of(bytes(content)))
        except InputError:
            assert edits, "refused an undamaged log"
            return
    assert len(found) == len(REQUESTS) or (edits and found)
    assert all(time >= 0 and path[0] == "/" and size > 0 for time, path, size in found)
