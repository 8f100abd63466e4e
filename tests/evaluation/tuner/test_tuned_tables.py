"""Tuned tables: what they bid, which networks they fit, and their file."""

import itertools
import json

import numpy as np
import pytest

from whittlecdn.evaluation import InputError, Policy, Scenario, load_scenario, simulate
from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.policy_file import format_tables, load_policy
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.scheduling.tuned import MAX_TABLE_LENGTH, TunedTables

W = load_scenario("w")
# The worst tables for `w`: both servers put f2 first, though the others have nowhere else to go.
GREEDY = TunedTables(
    servers={"s1": 0.2, "s2": 0.3},
    files={
        "f1": {"weight": 1, "urgency": {"s1": [-9, -8, -7]}},
        "f2": {"weight": 2, "urgency": {"s1": [-1] * 10, "s2": [-2] * 10}},
        "f3": {"weight": 1, "urgency": {"s2": [-9, -8, -7]}},
    },
)


def bids(file, server, live=None):
    return GREEDY.policy(W).bids(Replica.of(W, file, server, live))


def changed(document, path, value):
    """A copy of `document` with the value at a dotted path replaced, or removed by None."""
    key, _, rest = path.partition(".")
    new = changed(document[key], rest, value) if rest else value
    return {k: v for k, v in (document | {key: new}).items() if v is not None}


def test_the_most_urgent_queue_bids_least():
    assert bids("f1", "s1").values(3)[1:].tolist() == [9, 8, 7]
    assert bids("f2", "s1").bid(1) < bids("f2", "s2").bid(1) < bids("f1", "s1").bid(3)


def test_past_its_table_a_queue_outranks_all_tables_and_grows_ever_more_urgent():
    f1, f2 = bids("f1", "s1"), bids("f2", "s1")
    assert f1.bid(4) < f2.bid(10)
    assert (np.diff(f1.values(10**6)[3:]) < 0).all()
    assert f1.bid(3 + 999_999) > f2.bid(10 + 500_000) > f1.bid(3 + 1_000_001)


def test_a_table_keeps_its_values_when_another_replica_dies():
    assert (bids("f2", "s1", live={"s1"}).values(50) == bids("f2", "s1").values(50)).all()


def test_even_bad_tables_keep_up_with_any_traffic_that_the_network_can_carry():
    moved = W.scaled({"f1": 1.8, "f2": 0.5, "f3": 1.5})
    for_ever = Policy.from_index("f2 first", lambda replica, _: replica.file != "f2")
    assert bottleneck(moved).stable
    runs = {"duration": 200_000, "replications": 2}
    assert not simulate(moved, for_ever, **runs).stable
    assert simulate(moved, GREEDY.policy(moved), **runs).stable


def test_the_order_of_names_is_no_difference():
    files = {
        name: file.model_copy(update={"servers": file.servers[::-1]})
        for name, file in reversed(W.files.items())
    }
    reordered = Scenario(servers=dict(reversed(W.servers.items())), files=files)
    first_bids = [table.bid(1).value for table in GREEDY.policy(reordered).bid_tables(reordered)]
    assert first_bids == [9, 2, 1, 9]


@pytest.mark.parametrize(
    ("path", "value", "difference"),
    [
        ("files.f3", None, "the scenario lacks its file types f3"),
        ("files.new", {"arrival_rate": 0, "servers": "s1"}, "lacks the scenario's file types new"),
        ("servers.s3", {"rate": 1}, "lacks the scenario's servers s3"),
        ("files.f1.servers", ["s1", "s2"], "f1 on s1, the scenario on s1, s2"),
        ("servers.s2.rate", 0.4, "server s2 at rate 0.3, the scenario at 0.4"),
    ],
)
def test_another_network_is_refused_by_name(tmp_path, path, value, difference):
    other = Scenario.model_validate(changed(W.model_dump(exclude_unset=True), path, value))
    (tmp_path / "w.json").write_text(format_tables(GREEDY))
    with pytest.raises(InputError, match=f"w.json: tuned for a different network: .*{difference}"):
        load_policy(tmp_path / "w.json", other)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    list(itertools.product(["utf-8", "utf-8-sig", "utf-16"], ["\n", "\r\n"])),
)
def test_a_file_reads_back_as_the_same_policy(tmp_path, encoding, newline):
    (tmp_path / "w.json").write_text(format_tables(GREEDY), encoding, newline=newline)
    assert load_policy(tmp_path / "w.json", W).fingerprint == GREEDY.policy(W).fingerprint


def test_other_tables_have_another_fingerprint():
    other = TunedTables.model_validate(changed(GREEDY.model_dump(), "files.f1.weight", 3))
    assert other.policy(W).fingerprint != GREEDY.policy(W).fingerprint


def edited(path, value):
    return json.dumps(changed(GREEDY.model_dump(), path, value))


FAULTS = {
    "not valid JSON": format_tables(GREEDY)[:-20],
    "not a policy written by `tune`": '{"cost": 60.8}',
    "nested too deeply": "[" * 100_000,
    "upgrade whittlecdn": json.dumps(GREEDY.model_dump() | {"version": 2, "novelty": 1}),
    "files.f1.weight: must be above zero": edited("files.f1.weight", 0),
    "files.f1.weight: is missing": edited("files.f1.weight", None),
    "files.f1.urgency.s1.0: .* less than or equal to 0": edited("files.f1.urgency.s1", [1]),
    "files.f1.urgency.s1.1: .* finite": edited("files.f1.urgency.s1", [0, float("nan")]),
    "files.f1.urgency.s1: .* at most": edited("files.f1.urgency.s1", [0] * (MAX_TABLE_LENGTH + 1)),
    "files.f1.urgency: unknown server 's9'": edited("files.f1.urgency.s9", [0]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, fault):
    (tmp_path / "w.json").write_text(FAULTS[fault])
    with pytest.raises(InputError, match=f"w.json: .*{fault}"):
        load_policy(tmp_path / "w.json", W)


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("witle", "did you mean 'whittle'"),
        ("tuned", "the file that `tune -o FILE` wrote"),
        ("absent.json", "absent.json: cannot read it"),
    ],
)
def test_what_is_neither_name_nor_file_is_refused(source, fault):
    with pytest.raises(InputError, match=fault):
        load_policy(source, W)
