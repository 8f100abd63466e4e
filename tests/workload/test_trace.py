import numpy as np
import pytest

from testkit import log_samples as samples
from testkit.log_samples import REQUESTS, START, Entry, log_text
from testkit.processes import whittlecdn_json
from whittlecdn.cli.traces import workload_for
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.scheduling.routing import Router
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.scenario_file import format_scenario, load_scenario
from whittlecdn.workload import trace
from whittlecdn.workload.requests import Block
from whittlecdn.workload.synthetic import Synthetic
from whittlecdn.workload.trace import Trace

pytestmark = pytest.mark.filterwarnings("error::whittlecdn.scheduling.errors.InputWarning")

BUSY = [Entry(START + number // 7, f"/{number % 50}", 1 + number % 50) for number in range(700)]


def scenario_with(rate=1e6, **paths):
    files = {
        name: {"arrival_rate": 1, "servers": "s", "paths": patterns}
        for name, patterns in (paths or {"a": [], "b": [], "c": []}).items()
    }
    return Scenario.model_validate({"servers": {"s": {"rate": rate}}, "files": files})


def whole(workload, seed=1, replication=0):
    return Block(*map(np.concatenate, zip(*workload.blocks(seed, replication), strict=True)))


def test_whole_seconds_are_spread_in_order_within_the_span(logs_of, monkeypatch):
    monkeypatch.setattr(trace, "_BLOCK_LENGTH", 100)
    workload = Trace(scenario_with(), logs_of(log_text(samples.common, BUSY)))
    times = whole(workload).times
    assert (workload.span, workload.request_rate) == (100, 7)
    assert np.all(np.diff(times) > 0)
    assert np.array_equal(np.floor(times), np.arange(700) // 7)
    assert np.mean(times % 1) == pytest.approx(0.5, abs=0.05)


def test_seed_and_replication_decide_the_spreading(logs_of):
    workload = Trace(scenario_with(), logs_of(log_text(samples.common, BUSY)))
    first = whole(workload).times
    assert np.array_equal(first, whole(workload).times)
    assert not np.array_equal(first, whole(workload, seed=2).times)
    assert not np.array_equal(first, whole(workload, replication=1).times)


def test_only_the_files_with_whole_seconds_are_spread(logs_of):
    fine = log_text(samples.squid, [Entry(START + 0.25, "/a", 1), Entry(START + 2, "/a", 1)])
    coarse = log_text(samples.common, [Entry(START + 1, "/a", 1)])
    times = whole(Trace(scenario_with(), logs_of(fine, coarse))).times
    assert times[0] == 0.25 and 1 < times[1] < 2 and times[2] == 2


def test_the_order_of_lines_and_files_makes_no_difference(logs_of):
    clean = whole(Trace(scenario_with(), logs_of(log_text(samples.common, BUSY))))
    halves = log_text(samples.csv, BUSY[::-2]), log_text(samples.caddy, BUSY[::2])
    assert np.array_equal(clean, whole(Trace(scenario_with(), logs_of(*halves))))


def test_paths_go_with_their_requests_and_are_hashed_if_the_scenario_lists_none(logs_of):
    workload = Trace(scenario_with(), logs_of(log_text(samples.common, BUSY)))
    block, paths = whole(workload, 5, 2), list(workload.paths(5, 2))
    router = Router({name: ["/*"] for name in "abc"})
    assert [int(path[1:]) + 1 for path in paths] == block.sizes.tolist()
    assert [router.file_type(path) for path in paths] == ["abc"[file] for file in block.files]
    assert set(block.files) == {0, 1, 2}


def test_requests_of_no_file_type_are_counted_and_left_out(logs_of):
    scenario = scenario_with(1e7, videos=["/videos/*"], menu=["/café/menu.pdf"])
    with pytest.warns(InputWarning, match="3 of 5 requests, such as '/index.html'"):
        workload = Trace(scenario, logs_of(log_text(samples.common)))
    block = whole(workload)
    assert sorted(zip(block.files, block.sizes, strict=True)) == [(0, 2_500_000), (1, 48_210)]
    assert workload.span == 1

    with pytest.raises(InputError, match="5 of 5 requests"):
        Trace(scenario_with(other=["/other/*"]), logs_of(log_text(samples.common)))


def test_sizes_out_of_scale_with_the_rates(logs_of):
    with pytest.raises(InputError, match="rates in bytes per second"):
        Trace(load_scenario("pair"), logs_of(log_text(samples.common)))
    with pytest.warns(InputWarning, match="queues will grow"):
        Trace(scenario_with(rate=300), logs_of(log_text(samples.common)))


@pytest.mark.parametrize(
    ("entries", "warning"),
    [
        ([*REQUESTS, Entry(START - 900 * 86_400, "/a", 1)], "no request for 900.0 days"),
        ([Entry(START + number // 9 * 60, f"/{number}", 1) for number in range(200)], "no seconds"),
    ],
)
def test_suspicious_stamps_are_pointed_out(logs_of, entries, warning):
    with pytest.warns(InputWarning, match=warning):
        Trace(scenario_with(), logs_of(log_text(samples.common, entries)))


@pytest.mark.parametrize("limit", ["MAX_REQUESTS", "MAX_PATHS", "MAX_PATH_CHARACTERS"])
def test_limits(logs_of, monkeypatch, limit):
    monkeypatch.setattr(trace, limit, 3)
    with pytest.raises(InputError, match="a replay holds at most 3 "):
        Trace(scenario_with(), logs_of(log_text(samples.common)))


def test_the_options_choose_the_workload(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(f"time,method,path,status,octets\n{START},GET,/a,200,7\n")
    assert whole(workload_for(scenario_with(), [log], ["size=octets"])).sizes.tolist() == [7]
    assert isinstance(workload_for(scenario_with(), None, None), Synthetic)
    with pytest.raises(InputError, match="no --trace"):
        workload_for(scenario_with(), None, ["size=octets"])


def test_run_replays_a_log_through_live_agents(tmp_path):
    log, saved = tmp_path / "access.log", tmp_path / "site.toml"
    log.write_text(log_text(samples.common, BUSY[:70]))
    saved.write_text(format_scenario(scenario_with(teens=["/1*"], others=["/*"])))
    result = whittlecdn_json("run", saved, "--trace", log, "--speedup=20")
    done = {name: file["requests_done"] for name, file in result["files"].items()}
    assert done == {"teens": 22, "others": 48}
