"""Which field the reader takes for each role: by evidence, by the user's word, or not at all."""

import json
import random

import pytest

from testkit import log_samples as samples
from testkit.log_samples import ENTRIES, REQUESTS, START, Entry, log_text
from tests.workload.reading import requests
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.workload.logs.reader import Logs
from whittlecdn.workload.logs.sieve import Skip

pytestmark = pytest.mark.filterwarnings("error::whittlecdn.scheduling.errors.InputWarning")

SIZES = {"/a.iso": 700_000_000, "/b.zip": 52_000_000, "/c.png": 48_210, "/d.txt": 200}
TRAFFIC = [
    *(Entry(START + 9 * n, path, size) for n, (path, size) in enumerate(3 * list(SIZES.items()))),
    Entry(START + 200, "/gone", 153, status=404),
    Entry(START + 210, "/up", 77, method="POST"),
]
MEANT = [entry[:3] for entry in TRAFFIC[:-2]]
CLF = "192.0.2.7 - - [{stamp}] "


def text_of(layout, entries=TRAFFIC, header=""):
    """`layout` has the names below in braces; a dictionary of such layouts makes JSON."""
    rng, lines = random.Random(1), []
    for e in entries:
        values = e._asdict() | {
            "stamp": f"{e.at(2):%d/%b/%Y:%T %z}",
            "iso": e.at().isoformat(),
            "request": f'"{e.method} {e.url} HTTP/1.1"',
            "with_headers": e.size + 240,
            "asked": 80 + len(e.path),
            "us": rng.randrange(200, 9_000_000),
            "ms": rng.randrange(1, 900),
            "s": f"{rng.random():.3f}",
            "other_time": START + rng.randrange(9000),
        }
        if isinstance(layout, dict):
            lines.append(json.dumps({key: each.format(**values) for key, each in layout.items()}))
        else:
            lines.append(layout.format(**values))
    return header + "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "layout",
    [
        '{request} {status} {asked} {size} "-" "curl"',
        '{request} {status} {size} {asked} "-" "curl"',
        "{request} {status} {size} {us}",
        "{request} {status} {us} {size}",
        "{request} {status} {asked} {us} {size}",
        "{request} {status} {size} {with_headers}",
        "{request} {status} {s} {size}",
        "{request} {status} {status} {size}",
        "{request} {status} HIT {size}",
        '{request} {status} "-" "curl 8" {size}',
        '{request} {status} {s} "-" "curl 8" {size}',
        '{request} {status} {asked} "-" "curl 8" {size}',
        '{request} {status} {size} "-" "curl 8" {us}',
        '{request} {status} {size} "-" "curl" {asked} {s} [files-80] [] 10.0.0.1:80 {size} {s} 200',
        "{request} {status} rt={s} in={asked} out={size}",
        "{request} {asked} {status} {size}",
        "{request} {size} {status}",
        '{status} {request} {size} "-" "curl"',
        "{status} {size} {request}",
    ],
)
def test_variants_of_common_log_format_are_told_apart_by_their_values(logs_of, layout):
    assert requests(logs_of(text_of(CLF + layout))) == MEANT


@pytest.mark.parametrize(
    "fields",
    [
        {"uri": "/index.php", "request_uri": "{path}"},
        {"uri": "/index.php", "request": "{method} {path} HTTP/1.1"},
        {"path": "/files/:name", "url": "https://example.org{path}"},
        {"path": "{path}", "request": "4f2a"},
        {"path": "{path}", "time": "{s}"},
        {"path": "{path}", "timestamp": "2024-04-01T00:00:00Z"},
        {"path": "{path}", "timestamp": "{other_time}", "time_local": "{stamp}"},
        {"path": "{path}", "bytes": "{asked}"},
        {"path": "{path}", "bytes": "{asked}", "size": "{asked}", "bytes_out": "{size}"},
        {"path": "{path}", "status": "OK", "rc": "{status}"},
        {"path": "{path}", "method": "handle", "how": "{method}"},
    ],
    ids=str,
)
def test_of_several_likely_names_the_values_tell_which_is_meant(logs_of, fields):
    usual = {"ts": "{time}", "method": "{method}", "status": "{status}", "size": "{size}"}
    assert requests(logs_of(text_of(usual | fields))) == MEANT


def test_nested_fields_of_the_request_or_the_upstream_are_not_the_response_s(logs_of):
    records = (
        {
            "upstream": {"status": 304, "url": "/internal"},
            "req": {"size": 90, "method": e.method, "link": {"url": e.path}},
            "res": {"size": e.size, "status": e.status},
            "ts": e.time,
        }
        for e in TRAFFIC
    )
    assert requests(logs_of("\n".join(map(json.dumps, records)))) == MEANT


def test_of_stamps_that_agree_the_finest_is_taken(logs_of):
    text = text_of(
        "{stamp},{time}.25,{method},{path},{status},{size}",
        header="time_local,ts,method,path,status,size\n",
    )
    assert requests(logs_of(text))[0][0] == START + 0.25


@pytest.mark.parametrize(
    ("header", "layout", "cause", "cure"),
    [
        (
            "",
            CLF + "{request} {status} {us} {size}",
            r"size could be any of column 8 \(.*\), extra1 \('700000000', .*size=8 or .*format=",
            "size=extra1",
        ),
        (
            "time,verb,url,status,bytes,size\n",
            "{time},{method},{path},{status},{us},{size}",
            "size could be any of bytes .*, size .* --field size=bytes or --field size=size",
            "size=size",
        ),
        (
            "time,verb,path,url,status,size\n",
            "{time},{method},/cache/{us},{path},{status},{size}",
            "path could be any of path .*, url ",
            "path=url",
        ),
        (
            "timestamp,time,verb,path,status,size\n",
            "{other_time},{iso},{method},{path},{status},{size}",
            "time could be any of timestamp .*, time ",
            "time=time",
        ),
    ],
    ids=["Common", "size", "path", "time"],
)
def test_without_evidence_it_stops_and_names_the_cure(logs_of, header, layout, cause, cure):
    text = text_of(layout, TRAFFIC[:4], header)
    with pytest.raises(InputError, match=cause):
        requests(logs_of(text))
    assert requests(logs_of(text, fields=[cure])) == MEANT[:4]


@pytest.mark.parametrize(
    ("header", "layout", "cure"),
    [
        ("", CLF + '{request} {status} {us} "-" "curl" {size}', "extra3"),
        ("ts,request,status,length,out\n", "{time},{request},{status},{ms},{size}", "out"),
    ],
    ids=["Common", "CSV"],
)
def test_a_field_that_behaves_as_sizes_do_rivals_the_usual_one(logs_of, header, layout, cure):
    text = text_of(layout, header=header)
    with pytest.raises(InputError, match=f"size could be any of .* --field size={cure}"):
        requests(logs_of(text))
    assert requests(logs_of(text, fields=[f"size={cure}"])) == MEANT


def test_tiny_sizes_beside_large_numbers_get_a_warning_if_no_path_recurs(logs_of):
    layout = CLF + '{request} {status} {ms} "-" "curl" {size}'
    entries = [entry._replace(path=f"/{n}") for n, entry in enumerate(TRAFFIC)]
    with pytest.warns(InputWarning, match="all tiny; if extra3 is the size"):
        requests(logs_of(text_of(layout, entries)))


def test_tiny_files_beside_long_durations_get_none(logs_of):
    entries = [entry._replace(size=entry.size % 999) for entry in TRAFFIC]
    text = text_of(CLF + '{request} {status} {size} "-" "curl" {us}', entries)
    assert requests(logs_of(text)) == [entry[:3] for entry in entries[:-2]]


def test_a_short_file_is_read_as_the_longer_one_before_it(logs_of):
    layout = CLF + "{request} {status} {us} {size}"
    assert requests(logs_of(text_of(layout), text_of(layout, TRAFFIC[:1]))) == MEANT + MEANT[:1]


@pytest.mark.parametrize(
    ("header", "layout", "warning"),
    [
        ("time,method,uri,status,size", "{method},/index.php,{status},{size}", "all '/index.php'"),
        ("time,method,path,status,size", "{method},{path},{status},{status}", "like statuses"),
        ("time,method,path,status,size", "{method},{path},{status},{s}", "as durations do"),
        ("time,method,path,status,size", "{method},{path},{status},{ms}", "differ each time"),
        ("time,method,path,status,size", "{method},{path},{status},412", "same for errors"),
        ("time,method,path,status,size", "{method},{path},{status},+{asked}", "option logasap"),
        ("time,path,status,size", "{path},{status},{size}", "no method field, so every entry"),
        ("time,method,path,size", "{method},{path},{size}", "no status field, so every entry"),
        ("time,request,size", "{path},{size}", "no method or status field"),
    ],
)
def test_an_implausible_reading_gets_one_warning(logs_of, header, layout, warning):
    text = text_of("{time}," + layout, header=header + "\n")
    with pytest.warns(InputWarning, match=warning) as caught:
        requests(logs_of(text, text))
    assert len(caught) == 1


def test_the_lengths_of_one_client_s_requests_get_a_warning(logs_of):
    entries = [entry._replace(path="/" + n * "x") for n, entry in enumerate(TRAFFIC)]
    with pytest.warns(InputWarning, match="follow the length of the path"):
        requests(logs_of(text_of(CLF + '{request} {status} {asked} "-" "curl"', entries)))


def test_methods_that_are_none_are_a_warning_or_the_cause_of_a_refusal(logs_of):
    header, layout = "time,method,path,status,size\n", "{time},{method},{path},{status},{size}"
    odd = [entry._replace(method="download") for entry in TRAFFIC]
    with pytest.warns(InputWarning, match="no HTTP methods, such as 'download'"):
        requests(logs_of(text_of(layout, [*odd, TRAFFIC[0]], header)))
    with pytest.raises(InputError, match="no HTTP methods, such as 'download'"):
        requests(logs_of(text_of(layout, odd, header)))


def test_a_layout_that_changes_after_the_first_lines_gets_a_warning(logs_of):
    before, after = (CLF + "{request} {status} " + end for end in ("{size}", "{asked} {size}"))
    with pytest.warns(InputWarning, match="changes within the log"):
        requests(logs_of(100 * text_of(before) + text_of(after)))


@pytest.mark.slow
@pytest.mark.parametrize("writer", samples.HEADERS, ids=lambda writer: writer.__name__)
def test_every_format_honours_an_option_or_refuses_it(logs_of, writer):
    def read(*fields):
        return requests(logs_of(log_text(writer), fields=fields))

    assert [size for _, _, size in read("size=none")] == [1] * (len(REQUESTS) + 1)
    assert len(read("method=none", "status=none")) == len(ENTRIES) - 1
    for role in "time", "date", "method", "path", "status", "size", "source", "duration":
        for field in "nonesuch", "99":
            with pytest.raises(InputError, match=f"--field {role}: .*{field}"):
                read(f"{role}={field}")


@pytest.mark.parametrize(
    ("writer", "field", "first"),
    [
        (samples.s3, "size=object_size", (START, "/index.html", 9_000_000)),
        (samples.s3, "size=14", (START, "/index.html", 9_000_000)),
        (samples.haproxy, "size=%Tr", (START, "/index.html", 6)),
        (samples.alb, "time=22", (START, "/index.html", 512)),
        (samples.squid, "size=2", (START, "/index.html", 180)),
        (samples.combined, "path=9", (START, "/", 512)),
        (samples.combined, "path=1", (START, f"/{samples.CLIENT}", 512)),
    ],
)
def test_any_field_of_a_line_can_be_chosen(logs_of, writer, field, first):
    assert requests(logs_of(log_text(writer, REQUESTS[:1]), fields=[field])) == [first]


@pytest.mark.parametrize(
    ("name", "client", "worker"),
    [("WorkerSubrequest", False, True), ("ClientRequestSource", "eyeball", "edgeWorkerFetch")],
)
def test_cloudflare_s_subrequests_are_not_clients_requests(logs_of, name, client, worker):
    records = [
        json.loads(samples.cloudflare(entry)) | {name: source}
        for entry in REQUESTS
        for source in (client, worker)
    ]
    as_csv = [",".join(map(str, cells)) for cells in (records[0], *map(dict.values, records))]
    for lines in list(map(json.dumps, records)), as_csv:
        logs = logs_of("\n".join(lines))
        assert requests(logs) == [entry[:3] for entry in REQUESTS]
        assert logs.skipped[Skip.SUBREQUEST].count == len(REQUESTS)
        assert len(requests(logs_of("\n".join(lines), fields=["source=none"]))) == len(records)


def test_docker_s_records_are_joined_and_lend_their_time(logs_of):
    line = json.dumps({"agent": "x" * 20_000, "request": "GET /a", "status": 200, "size": 7})
    begun = samples.in_docker(line[:16_384]).replace("\\n", "")
    [(time, *rest)] = requests(logs_of(f"{begun}\n{samples.in_docker(line[16_384:])}\n"))
    assert (time, rest) == (pytest.approx(1_710_547_200.123, abs=1e-3), ["/a", 7])


def test_stray_files_are_left_out_of_a_folder_but_not_when_named(tmp_path):
    strays = {"README": b"Old logs.\n", "a.zip": b"PK\x03\x04", "state.json": b'{"offset": 5}\n'}
    for name, content in strays.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match="README: not an access log"):
        requests(Logs([tmp_path]))
    (tmp_path / "access.log").write_text(text_of(CLF + "{request} {status} {size}"))
    with pytest.warns(InputWarning, match="left out") as caught:
        assert requests(Logs([tmp_path])) == MEANT
    assert len(caught) == len(strays)
    with pytest.raises(InputError, match="README: not an access log"):
        requests(Logs([tmp_path / "access.log", tmp_path / "README"]))
