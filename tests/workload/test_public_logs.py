"""Real traffic, from the public logs in `../shared/traces`."""

import pytest

from whittlecdn.evaluation.simulation import simulate
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.generate import overall_load
from whittlecdn.workload.logs.reader import Logs
from whittlecdn.workload.trace import Trace

NASA = "traces/nasa-1995.log"


@pytest.fixture(scope="module")
def nasa(shared):
    return fit_scenario(Logs([shared(NASA)]), types=10, servers=10, replicas=2, load=0.7)


@pytest.fixture(scope="module")
def replay(nasa, shared):
    trace = Trace(nasa.scenario, Logs([shared(NASA)]))
    return lambda policy, **options: simulate(nasa.scenario, policy, workload=trace, **options)


@pytest.mark.parametrize(
    ("name", "entries", "requests", "sent"),
    [
        ("nasa-1995.log", 20_000, 18_004, 321_719_614),
        ("apache-combined.log", 10_000, 8_956, 2_746_940_015),
        ("cloudfront.log", 66, 3, 57_559),
        ("caddy.jsonl", 4, 4, 252_148),
    ],
)
def test_counts_and_bytes(shared, name, entries, requests, sent):
    logs = Logs([shared(f"traces/{name}")])
    traffic = fit_scenario(logs).traffic
    assert (traffic.requests, traffic.bytes) == (requests, sent)
    assert logs.lines_skipped == entries - requests


def test_the_nasa_log_is_balanced_and_far_from_the_model(nasa):
    assert overall_load(nasa.scenario) == pytest.approx(0.7)
    assert nasa.traffic.size_variability > 3


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_whittle_with_shortest_beats_least_connections(replay, seed):
    ours, theirs = replay("whittle", order="shortest", seed=seed), replay("least-conn", seed=seed)
    assert ours.requests_done == theirs.requests_done == 18_004
    assert ours.mean_time <= 0.6 * theirs.mean_time
    assert ours.p99_time <= theirs.p99_time
    assert ours.largest_slowdown <= theirs.largest_slowdown


def test_first_come_first_served_loses_to_least_connections(replay):
    assert replay("whittle", order="fifo").mean_time > replay("least-conn").mean_time
