"""The files in `inputs/`: ordinary logs and scenarios that are easy to misread."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from testkit.processes import whittlecdn
from whittlecdn.cli.commands.fit import app
from whittlecdn.evaluation import compare, load_scenario, load_trace
from whittlecdn.scheduling.errors import InputWarning
from whittlecdn.workload.logs.reader import Logs

pytestmark = pytest.mark.filterwarnings("error::whittlecdn.scheduling.errors.InputWarning")

INPUTS = Path(__file__).parent / "inputs"
REQUESTS_AND_BYTES = 4, 753_096_786


@pytest.fixture
def fit(tmp_path):
    def run(name, *options):
        arguments = [str(INPUTS / name), f"-o{tmp_path}/site.toml", *options]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    return run


def totals(printed):
    document = json.loads(printed)
    return document["requests"], document["bytes"]


@pytest.mark.parametrize(
    "name",
    [
        "alb-athena.csv",
        "combined.log",
        "csv-unknown-status.csv",
        "docker-json-file-json.log",
        "envoy-default.log",
        "haproxy.log",
        "nginx-request-length.log",
        "nginx-time-before-size.log",
        "s3.log",
    ],
)
def test_a_log_reads_right_with_no_option_and_no_warning(fit, name):
    assert totals(fit(name, "--json")) == REQUESTS_AND_BYTES


def test_fit_shows_each_field_with_a_sample(fit):
    lines = [line.split() for line in fit("nginx-request-length.log").splitlines()]
    assert ["time", "time", "15/Mar/2024:10:53:20", "+0000"] in lines
    assert ["method", "request", "GET"] in lines
    assert ["path", "request", "/dl/a.iso"] in lines
    assert ["status", "column", "7", "200"] in lines
    assert ["size", "extra1", "700000000"] in lines
    [reading] = json.loads(fit("alb-athena.csv", "--json"))["readings"]
    assert (reading["fields"]["size"], reading["example"]["size"]) == ("sent_bytes", "700000000")


def test_a_size_option_is_honoured_or_refused(fit, tmp_path):
    assert totals(fit("combined.log", "--json", "--field=size=none")) == (4, 4)
    done = whittlecdn("fit", INPUTS / "combined.log", "-o", tmp_path / "s", "--field=size=nonesuch")
    assert done.returncode == 2
    assert "--field size: unknown field 'nonesuch'" in done.stderr


def test_the_path_is_the_one_that_the_client_asked_for():
    [batch] = Logs([INPUTS / "nginx-uri-rewritten.jsonl"]).batches()
    assert (len(batch.paths), len(set(batch.paths))) == (8, 3)


def test_the_error_log_in_a_folder_is_left_out(fit):
    with pytest.warns(InputWarning, match=r"left out .*error\.log: this is an error log"):
        assert totals(fit("log-folder", "--json")) == REQUESTS_AND_BYTES


@pytest.mark.filterwarnings("ignore:.*so queues will grow")
def test_a_burst_at_the_end_of_a_log_counts_in_the_cost_as_in_the_times():
    site = INPUTS / "late-burst.toml"
    trace = load_trace(site, INPUTS / "late-burst.csv", method="none", status="none")
    ours, theirs = compare(site, ["whittle", "least-conn"], workload=trace).policies.values()
    assert theirs.mean_time > 1.5 * ours.mean_time
    assert theirs.cost / ours.cost == pytest.approx(theirs.mean_time / ours.mean_time)


def test_without_arrivals_costs_and_gaps_are_zero():
    entries = compare(INPUTS / "no-arrivals.toml").policies.values()
    assert {(entry.cost, entry.gap) for entry in entries} == {(0, 0)}


def test_minutes_are_minutes():
    [crowd] = load_scenario(INPUTS / "minutes.toml").crowds
    assert (crowd.start, crowd.duration) == (60, 300)
