import gzip
import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from typer.testing import CliRunner

from testkit import log_samples as samples
from testkit.log_samples import CLIENT, START, Entry, log_text
from whittlecdn.cli.commands.fit import app
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.routing import Router
from whittlecdn.scheduling.scenario import Server
from whittlecdn.scheduling.scenario_file import format_scenario, load_scenario, parse_scenario
from whittlecdn.workload import grouping
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.generate import overall_load
from whittlecdn.workload.timeline import Timeline

MIDNIGHT = START // 86_400 * 86_400


def poisson_entries(count=6000, rate=0.5):
    """Traffic as the model has it, over paths of Zipf popularity."""
    rng = np.random.default_rng(1)
    popularity = np.arange(1, 501) ** -0.8
    paths = rng.choice(500, count, p=popularity / popularity.sum())
    times = START + rng.exponential(1 / rate, count).cumsum()
    sizes = np.ceil(rng.exponential(1000, count)).astype(int)
    return [Entry(*row) for row in zip(times, map("/{}".format, paths), sizes, strict=True)]


ENTRIES = poisson_entries()
LOG = log_text(samples.tsv, ENTRIES)


def timeline_of(times):
    timeline = Timeline()
    timeline.add(np.array(times, float), np.ones(len(times)))
    return timeline


def test_traffic_that_follows_the_model_is_found_to(logs_of):
    fit = fit_scenario(logs_of(LOG))
    assert (fit.traffic.requests, fit.traffic.bytes) == (6000, sum(e.size for e in ENTRIES))
    assert fit.traffic.size_variability == pytest.approx(1, abs=0.05)
    assert fit.traffic.burstiness == pytest.approx(1, abs=0.25)
    assert fit.traffic.daily_swing == pytest.approx(1, abs=0.1)
    rate = fit.scenario.total_arrival_rate()
    assert rate == pytest.approx(0.5, rel=0.1)


def test_the_scenario_routes_each_path_to_the_type_that_counted_it(logs_of):
    scenario = parse_scenario(format_scenario(fit_scenario(logs_of(LOG), types=7).scenario))
    router = Router({name: file.paths for name, file in scenario.files.items()})
    rate = scenario.total_arrival_rate()
    for name, file in scenario.files.items():
        sizes = [entry.size for entry in ENTRIES if router.file_type(entry.path) == name]
        assert file.mean_size == pytest.approx(np.mean(sizes))
        assert file.arrival_rate / rate == pytest.approx(len(sizes) / len(ENTRIES))
    assert router.file_type("/never/seen") in scenario.files


def test_equal_servers_make_a_balanced_ring_at_the_load_of_the_busiest_hour(logs_of):
    fit = fit_scenario(logs_of(LOG), types=10, servers=10, replicas=2, load=0.6)
    capacity = sum(server.rate for server in fit.scenario.servers.values())
    assert fit.tightest.load == pytest.approx(0.6)
    assert fit.traffic.busiest_hour.byte_rate / capacity == pytest.approx(0.6)
    assert {len(files) for files in fit.scenario.stored_on.values()} == {2}
    assert len({file.servers for file in fit.scenario.files.values()}) == 10


def test_a_path_too_heavy_for_its_replicas_sets_the_servers_size(logs_of):
    heavy = [Entry(START + 60 * minute, "/big.iso", 10**6) for minute in range(100)]
    fit = fit_scenario(logs_of(LOG, log_text(samples.tsv, heavy)))
    assert fit.tightest.load == pytest.approx(0.7)
    assert overall_load(fit.scenario) < 0.2


def test_unequal_servers_are_kept_and_evenly_loaded(logs_of):
    servers = {f"edge{j}": Server(rate=rate) for j, rate in enumerate([400, 200, 100, 100, 50])}
    fit = fit_scenario(logs_of(LOG), servers=servers)
    assert fit.scenario.servers == servers
    assert fit.tightest.load == pytest.approx(overall_load(fit.scenario), rel=0.02)


def test_no_client_is_named_and_no_path_breaks_the_file(logs_of):
    shy = f"/whois/{CLIENT}", "/u/2001:db8::1", "/to/ann@example.org", "/star*/x", "/bell\a"
    entries = [Entry(START, path, 100) for path in 2 * (*shy, '/"quoted"\\')]
    entries.append(Entry(START, "/one-time-link", 100))
    scenario = fit_scenario(logs_of(log_text(samples.caddy, entries))).scenario
    files = parse_scenario(format_scenario(scenario)).files
    assert {path for file in files.values() for path in file.paths} == {"/*", '/"quoted"\\'}


def test_few_paths_are_held_however_many_there_are_and_none_is_lost(monkeypatch):
    monkeypatch.setattr(grouping, "_PATHS_HELD", 40)
    tally = grouping.Grouping(4)
    for page in range(100):
        tally.add(["/hot", *(f"/{page}/{n}" for n in range(30))], np.array([10.0] + [1.0] * 30))
        assert len(tally._column_of) <= 40
    groups = tally.finish()
    assert (sum(g.requests for g in groups), sum(g.bytes for g in groups)) == (3100, 4000)
    assert Counter(path for group in groups for path in group.paths) == {"/*": 4, "/hot": 1}


def test_the_busiest_hour_may_straddle_midnight():
    quiet = range(MIDNIGHT - 86_400, MIDNIGHT + 86_400, 3600)
    hour = timeline_of([*quiet, *range(MIDNIGHT - 1200, MIDNIGHT + 2400)]).busiest_hour()
    assert hour == (MIDNIGHT - 1200, 3601 / 3600)


def test_a_log_shorter_than_an_hour_is_its_own_busiest():
    timeline = timeline_of(range(START, START + 100))
    assert (timeline.busiest_hour(), timeline.burstiness()) == ((START, 1), None)


def test_bursts_count_as_burstiness_and_a_daily_cycle_does_not():
    rng = np.random.default_rng(1)
    times = MIDNIGHT + rng.uniform(0, 2 * 86_400, 100_000)
    cycling = times[rng.random(len(times)) < np.sin(np.pi * times / 86_400) ** 2]
    assert timeline_of(cycling).burstiness() == pytest.approx(1, abs=0.1)
    assert timeline_of(np.repeat(cycling, 8)).burstiness() == pytest.approx(8, rel=0.1)


def test_the_command_reads_gzip_from_a_pipe(tmp_path):
    target = tmp_path / "site.toml"
    done = subprocess.run(
        [sys.executable, "-m", "whittlecdn.cli", "fit", "-", "-o", target, "--json"],
        input=gzip.compress(log_text(samples.combined).encode()),
        capture_output=True,
        check=True,
    )
    report = json.loads(done.stdout)
    assert (report["requests"], report["bytes"], report["skipped"]) == (5, 2_550_468, 3)
    assert report["skipped_by_reason"]["not a GET"] == {
        "count": 1,
        "file": "stdin",
        "first_line": 4,
    }
    assert len(load_scenario(target).files) == 10
    assert CLIENT not in target.read_text()


@pytest.fixture
def fit_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.log").write_text(log_text(samples.common))
    return lambda words: CliRunner().invoke(app, words.split(), catch_exceptions=False)


def test_the_command_keeps_servers_and_says_if_they_are_too_few(fit_command):
    result = fit_command("a.log -o site.toml --servers-from trio")
    assert load_scenario("./site.toml").servers == load_scenario("trio").servers
    assert "overloads these servers" in result.stderr
    assert "5 requests for 2,550,468 bytes" in result.stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.log -o a.log", "is one of the logs"),
        ("b.log -o site.toml", "b.log: cannot read it"),
        (". -o a.log", "is one of the logs"),
        ("a.log -o site.toml --load 1", "below 1"),
        ("a.log -o site.toml --load nan", "below 1"),
        ("a.log -o site.toml --types 0", "file types must be from 1"),
        ("a.log -o site.toml --servers 2 --replicas 3", "at least 3 servers"),
        ("a.log -o site.toml --servers-from trio --load 0.5", "cannot apply"),
    ],
)
def test_a_refusal_writes_nothing(fit_command, tmp_path, words, cause):
    with pytest.raises(InputError, match=cause):
        fit_command(words)
    assert [path.read_text() for path in tmp_path.iterdir()] == [log_text(samples.common)]
