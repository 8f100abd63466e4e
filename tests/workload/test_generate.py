import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from whittlecdn.cli.commands.generate import app
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.scenario_file import load_scenario, parse_scenario
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.workload.generate import generate_scenario, overall_load
from whittlecdn.workload.placement import at_random, balanced, round_ring


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 40), st.integers(1, 12), st.integers(1, 12))
def test_replicas_are_distinct_and_degrees_as_equal_as_can_be(types, servers, replicas):
    assume(replicas <= servers)
    for placement in (
        round_ring(types, servers, replicas),
        at_random(types, servers, replicas, np.random.default_rng(types)),
    ):
        assert [len(set(row)) for row in placement.tolist()] == [replicas] * types
        assert np.ptp(np.bincount(placement.ravel(), minlength=servers)) <= 1


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.integers(0, 1000), min_size=7, max_size=20).filter(any),
    st.lists(st.integers(1, 100), min_size=3, max_size=8),
    st.integers(2, 3),
)
def test_a_balanced_placement_joins_all_the_servers(work, rates, replicas):
    rows = [set(row) for row in balanced(np.array(work, float), np.array(rates, float), replicas)]
    assert all(len(row) == replicas for row in rows)
    reached = rows[0]
    for _ in rows:
        reached = reached.union(*(row for row in rows if row & reached))
    assert len(reached) == len(rates)


@pytest.mark.parametrize("placement", ["ring", "random"])
@pytest.mark.parametrize("zipf", [0, 1.2])
def test_the_tightest_set_has_the_load_and_popularity_follows_zipf(placement, zipf):
    scenario = generate_scenario(200, 20, 3, placement=placement, zipf=zipf, load=0.75)
    rates = np.sort([file.arrival_rate for file in scenario.files.values()])[::-1]
    assert bottleneck(scenario).load == pytest.approx(0.75)
    assert rates / rates[0] == pytest.approx(np.arange(1.0, 201) ** -zipf)
    assert (overall_load(scenario) == pytest.approx(0.75)) == (zipf == 0)


def test_popular_file_types_share_no_server_on_a_ring():
    files = generate_scenario(1000, 100, 3, zipf=1).files.values()
    popular = sorted(files, key=lambda file: -file.arrival_rate)[:10]
    assert len({server for file in popular for server in file.servers}) == 30


def test_the_seed_decides_a_random_placement():
    one, same, other = (generate_scenario(30, 10, 2, placement="random", seed=s) for s in (1, 1, 2))
    assert one == same != other


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((10**9, 10, 2), {}, "file types must be from 1 to 100,000"),
        ((100_000, 100, 100), {}, "file types × replicas"),
        ((2, 10, 2), {}, "servers empty"),
        ((10, 10, 2), {"zipf": -1}, "Zipf"),
        ((10, 10, 2), {"load": float("nan")}, "load"),
        ((10, 10, 2), {"placement": "rign"}, "did you mean 'ring'"),
    ],
)
def test_refusals(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        generate_scenario(*shape, **options)


def test_the_command_writes_the_same_to_stdout_and_to_a_file(tmp_path):
    words, target = ["--types", "12", "--servers", "4", "--zipf", "2"], tmp_path / "big.toml"
    printed = CliRunner().invoke(app, words)
    report = json.loads(CliRunner().invoke(app, [*words, "-o", str(target), "--json"]).stdout)
    scenario = load_scenario(target)
    assert parse_scenario(printed.stdout) == scenario
    assert report == {"load": 0.8, "overall_load": overall_load(scenario)}
    assert f"{overall_load(scenario):.3g} overall" in printed.stderr
