"""`[[outages]]`, `--requests-csv` and `--lengths-csv`, with real processes."""

import csv
import json
import statistics

import pytest

from testkit.downloads import free_urls, write_file
from testkit.processes import Process, whittlecdn, whittlecdn_json

OUTAGE = """
servers.s1 = { rate = 1 }
servers.s2 = { rate = 1 }
files.a = { arrival_rate = 0.3, servers = "s1" }
files.b = { arrival_rate = 0.3, servers = "s2" }
outages = [{ server = "s2", start = 10, duration = 40 }]
"""
REAL = """
servers.s = {{ rate = "8 MB/s", url = "{s}", directory = "s" }}
files.f = {{ paths = "/*", servers = "s", url = "{f}", arrival_rate = 20, mean_size = "1 kB" }}
outages = [{{ server = "s", start = 0, duration = 100 }}]
"""


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def mean_time(rows):
    return statistics.fmean(float(row["time"]) for row in rows if row["warmup"] == "False")


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_runs_rows_show_its_outage(tmp_path, workers):
    (scenario := tmp_path / "outage.toml").write_text(OUTAGE)
    requests, lengths = tmp_path / "requests.csv", tmp_path / "lengths.csv"
    options = ["--duration=50", "--speedup=50", "--workers", workers, "--log-dir", tmp_path]
    options += ["--requests-csv", requests, "--lengths-csv", lengths]
    result = whittlecdn_json("run", scenario, *options)

    rows = rows_of(requests)
    assert len(rows) == result["requests_done"] == result["requests_sent"]
    assert mean_time(rows) == pytest.approx(result["mean_time"])
    assert len(rows_of(lengths)) == 2 + 2 * len(rows)
    held = [row for row in rows if row["file_type"] == "b" and float(row["arrival"]) > 25]
    assert min(float(row["departure"]) for row in held) > 50
    assert "lost server" in (tmp_path / "queue-b.log").read_text()
    assert not [warning for warning in result["warnings"] if "down" in warning]


def test_simulate_writes_the_rows_of_its_result(tmp_path):
    path = tmp_path / "requests.csv"
    result = whittlecdn_json("simulate", "trio", "--duration=500", "--requests-csv", path)
    assert "records" not in result
    assert mean_time(rows_of(path)) == pytest.approx(result["mean_time"])


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["simulate", "trio", "--requests-csv=no/such.csv"], "there is no directory no"),
        (["run", "--requests-csv=a.csv", "--lengths-csv=./a.csv"], "name the same file"),
        (["load", "trio", "--duration=inf", "--lengths-csv=a.csv"], "this run has no end"),
    ],
)
def test_rows_that_cannot_be_written_are_refused_before_the_run(
    arguments, error, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    done = whittlecdn(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert error in done.stderr


@pytest.mark.slow
def test_real_files_have_rows_and_never_an_outage(mosquitto, tmp_path):
    (site := tmp_path / "site.toml").write_text(REAL.format(**free_urls(["s", "f"])))
    write_file(tmp_path / "s" / "file", 1234)
    joining, path = [site, "--broker", mosquitto.url], tmp_path / "requests.csv"
    with Process.whittlecdn("server", *joining), Process.whittlecdn("queue", *joining) as queue:
        queue.wait_for_event("peers joined")
        real = whittlecdn("load", *joining, "--duration=1", "--json", "--requests-csv", path)
        assert "real downloads ignore the scenario's outages" in real.stderr
        with Process.whittlecdn("load", *joining, "--modelled", "--duration=1", "--json") as load:
            load.wait_for_event("finished sending")
            load.popen.terminate()
            assert "lack the outages of server-s" in " ".join(load.result()["warnings"])
        assert not queue.events("peers lost")
    rows = rows_of(path)
    assert {(row["size"], row["status"]) for row in rows} == {("1234.0", "done")}
    assert mean_time(rows) == pytest.approx(json.loads(real.stdout)["mean_time"])
