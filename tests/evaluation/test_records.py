"""A row for each request and the queue lengths, from the simulator and from live agents."""

import csv
import math

import numpy as np
import pytest

from tests.evaluation.traces import Listed
from tests.support.virtual import VirtualNetwork
from whittlecdn.evaluation import InputError, RunError, Scenario, load_scenario, simulate
from whittlecdn.evaluation import simulation as simulating
from whittlecdn.evaluation.simulator import recording
from whittlecdn.workload import records as recorded

TRIO = load_scenario("trio")
ONE_SERVER = Scenario(
    servers={"s": {"rate": 1}},
    files={name: {"arrival_rate": 0.1, "servers": "s"} for name in ("=A1", 'a,"b"')},
)


def live(scenario, duration, warmup=None, workload=None, **settings):
    network = VirtualNetwork(scenario, **settings)
    network.start(queues=scenario.files, servers=scenario.servers)
    return network.finish(network.start_load(duration, warmup, workload=workload, record=True))


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def cost_from_lengths(scenario, result):
    table, total = result.records.lengths(), 0
    times = np.clip(table["time"], result.warmup, result.duration)
    replications = np.unique(table["replication"])
    for replication in replications:
        for name, file in scenario.files.items():
            own = (table["replication"] == replication) & (table["file_type"] == name)
            costs = [file.cost(length) for length in table["length"][own].tolist()]
            total += np.diff(times[own], append=result.duration) @ costs
    return total / len(replications) / (result.duration - result.warmup)


def check_against_result(scenario, result):
    table = result.records.requests()
    done = table["status"] == "done"
    assert (len(done), done.sum()) == (result.requests_sent, result.requests_done)
    assert (table["status"] == "refused").sum() == result.requests_refused
    for name, measures in result.files.items():
        measured = done & ~table["warmup"] & (table["file_type"] == name)
        assert table["time"][measured].mean() == pytest.approx(measures.mean_time, rel=1e-9)
    assert cost_from_lengths(scenario, result) == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "policy", "options"),
    [
        ("trio", "whittle", {}),
        ("trio", "whittle", {"delay": 1}),
        ("trio", "least-conn", {}),
        ("trio", "random", {}),
        ("mixed", "sized", {"order": "shortest", "guard": 0.1}),
        ("trio", "sized", {"client_rate": 0.25}),
    ],
)
def test_simulated_rows_give_the_results_times_and_cost(name, policy, options):
    scenario = load_scenario(name)
    options |= {"duration": 2000, "replications": 3}
    result = simulate(scenario, policy, record=True, **options)
    check_against_result(scenario, result)
    assert result.model_dump() == simulate(scenario, policy, **options).model_dump()


def test_rows_are_of_the_run_that_is_reported_when_it_is_lengthened(monkeypatch):
    monkeypatch.setattr(simulating, "default_duration", lambda *_: 100.0)
    result = simulate(TRIO, record=True, replications=2)
    assert result.duration > 100
    check_against_result(TRIO, result)


def test_live_rows_are_the_simulators():
    ours = live(TRIO, 1000)
    theirs = simulate(TRIO, duration=1000, replications=1, record=True)
    check_against_result(TRIO, ours)
    for table in "requests", "lengths":
        expected = getattr(theirs.records, table)()
        for name, column in getattr(ours.records, table)().items():
            assert column.tolist() == pytest.approx(expected[name].tolist())


def test_a_refused_request_has_a_row_and_adds_to_no_length():
    result = live(TRIO, 1000, queue_limit=2)
    assert result.requests_refused > 10
    assert result.records.lengths()["length"].max() == 2
    check_against_result(TRIO, result)


def test_an_interrupted_run_has_its_unfinished_requests():
    network = VirtualNetwork(ONE_SERVER, speedup=1.0)
    network.start(queues=ONE_SERVER.files, servers=ONE_SERVER.servers)
    trace = Listed([(1.0, 0, 1.0), (3.0, 0, 50.0), (4.0, 1, 50.0)])
    load = network.start_load(None, 20, workload=trace, record=True)
    network.run_for(10)
    load.interrupt(network.now)
    records = network.finish(load).records
    assert records.requests()["status"].tolist() == ["done", "unfinished", "unfinished"]
    assert not records.requests()["warmup"].any()
    assert records.lengths()["length"].tolist() == [0, 1, 0, 1, 0, 1]


def test_the_simulator_has_the_requests_that_are_never_served():
    files = {"a": {"arrival_rate": 0, "servers": "s"}, "b": {"arrival_rate": 0.1, "servers": "s"}}
    trace = Listed([(1.0, 0, 2.0), (1.0, 1, 2.0), (1.0, 0, 2.0), (1.0, 1, 2.0), (2.0, 0, 1.0)])
    scenario = Scenario(servers=ONE_SERVER.servers, files=files)
    result = simulate(scenario, "weighted", workload=trace, order="fifo", record=True)
    departures = result.records.requests()["departure"].tolist()
    assert departures == pytest.approx([math.nan, 3, math.nan, 5, math.nan], nan_ok=True)


def test_the_files_as_a_spreadsheet_reads_them(tmp_path, monkeypatch):
    monkeypatch.setattr(recorded, "_ROWS_AT_ONCE", 2)
    rows = [(0, 2, 0, 2, False), (0, 1, 2, math.nan, False), (1, 4, 2, math.nan, True)]
    records = recorded.Records(list(ONE_SERVER.files), 1, [np.array(rows, recorded.RECORD)])
    records.save_requests(tmp_path / "requests.csv")
    records.save_lengths(tmp_path / "lengths.csv")
    assert rows_of(tmp_path / "requests.csv")[1:] == [
        ["0", "0", "'=A1", "2.0", "0.0", "2.0", "2.0", "done", "True"],
        ["0", "1", "'=A1", "1.0", "2.0", "", "", "unfinished", "False"],
        ["0", "2", 'a,"b"', "4.0", "2.0", "", "", "refused", "False"],
    ]
    assert rows_of(tmp_path / "lengths.csv") == [
        ["replication", "file_type", "time", "length"],
        ["0", "'=A1", "0.0", "1"],
        ["0", "'=A1", "2.0", "1"],
        ["0", 'a,"b"', "0.0", "0"],
    ]


def test_a_run_with_no_request_still_has_the_columns(tmp_path):
    records = simulate(TRIO, duration=1e-6, replications=2, record=True).records
    records.save_requests(tmp_path / "requests.csv")
    (header,) = rows_of(tmp_path / "requests.csv")
    assert ",".join(header) == (
        "replication,request,file_type,size,arrival,departure,time,status,warmup"
    )
    assert records.lengths()["length"].tolist() == [0] * 6


def test_an_interrupted_write_leaves_the_former_file(tmp_path):
    def interrupt(fraction):
        if fraction:
            raise KeyboardInterrupt

    (path := tmp_path / "requests.csv").write_text("former")
    with pytest.raises(KeyboardInterrupt):
        simulate(TRIO, duration=100, record=True).records.save_requests(path, interrupt)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "former")]


def test_too_many_requests_are_refused_even_if_they_come_in_a_crowd(monkeypatch):
    with pytest.raises(InputError, match="at most 10,000,000 requests can be recorded"):
        simulate(TRIO, duration=1e7, record=True)
    with pytest.raises(InputError, match="has no end"):
        live(TRIO, math.inf)
    monkeypatch.setattr(recording, "MAX_RECORDS", 1000)
    crowd = {"start": 0, "duration": 100, "factor": 100}
    crowded = Scenario(servers=TRIO.servers, files=TRIO.files, crowds=[crowd])
    with pytest.raises(RunError, match="can be recorded"):
        simulate(crowded, duration=100, record=True)
