"""What a cache would save of a log: in worked cases, on a real log, and from a sample."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from whittlecdn.evaluation import compare, load_trace
from whittlecdn.evaluation.cache_savings import cache_savings, saved_share
from whittlecdn.scheduling.eviction import footprint
from whittlecdn.scheduling.scenario import Scenario

BLOCK = 256 * 1024
SITE = Scenario.model_validate(
    {
        "servers": {"s": {"rate": 1e9}},
        "files": {"all": {"arrival_rate": 1, "mean_size": 1, "servers": ["s"]}},
    }
)


def trace_of(tmp_path, requests):
    """One request a second."""
    rows = (f"{1710500000 + n},GET,/{path},200,{size}\n" for n, (path, size) in enumerate(requests))
    (tmp_path / "log.csv").write_text("time,method,path,status,bytes\n" + "".join(rows))
    return load_trace(SITE, tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("paths", "room", "hits"),
    [
        ("abc", 3, 0),
        ("aaaa", 1, 3),
        ("aaaa", 0, 0),
        ("abcabc", 3, 3),
        ("abcabc", 2, 0),
        ("aabcdefa", 2, 2),
        ("abcdefa", 2, 0),
    ],
)
def test_files_of_one_size(paths, room, hits):
    requests = [(path, 1000) for path in paths]
    assert saved_share(requests, room * footprint(1000)) == hits / len(paths)


def test_no_requests_save_nothing():
    assert saved_share([], 10**6) == 0


def test_a_file_counts_for_its_footprint():
    assert saved_share([("a", 1)] * 2, 5120) == 0.5
    assert saved_share([("a", 1)] * 2, 5119) == 0


def test_a_file_that_does_not_fit_evicts_nothing():
    requests = [("a", 1000), ("huge", 49_000), ("huge", 49_000), ("a", 1000)]
    assert saved_share(requests, 40_000) == 0.01


@pytest.mark.parametrize(
    ("sizes", "saved"),
    [
        ([3 * BLOCK, 10], 10),
        ([10, 3 * BLOCK], 10),
        ([10, 1000], 10),
        ([BLOCK + 1, 10, 3 * BLOCK, 3 * BLOCK], BLOCK + 1 + 10 + 3 * BLOCK),
    ],
)
def test_all_is_saved_but_one_fetch_of_each_block(sizes, saved):
    assert saved_share([("a", size) for size in sizes], 10**9) == saved / sum(sizes)


def test_a_file_takes_room_as_it_grows():
    """Both have one block kept, and then the second block of b pushes a out."""
    requests = [("a", BLOCK), ("b", 10), ("a", BLOCK), ("b", 2 * BLOCK), ("a", BLOCK)]
    assert saved_share(requests, 2 * footprint(BLOCK)) == (BLOCK + 10) / (5 * BLOCK + 10)


def test_sizes_are_round_and_end_with_the_first_that_holds_everything(tmp_path):
    trace = trace_of(tmp_path, [("a", 2 * 10**6), ("b", 6 * 10**6)] * 2 + [("a", 2 * 10**6)] * 2)
    cache = compare(SITE, "whittle", workload=trace).cache
    assert (cache.requested_bytes, cache.distinct_bytes) == (20 * 10**6, 8 * 10**6)
    assert {size.cache_size: size.saved_share for size in cache.sizes} == {
        100_000: 0,
        300_000: 0,
        1_000_000: 0,
        3_000_000: 0.3,
        10_000_000: 0.6,
    }


def test_only_the_requests_within_the_duration_count(tmp_path):
    trace = trace_of(tmp_path, [("a", 100), ("a", 100), ("b", 10**6), ("a", 200)])
    cache = compare(SITE, "whittle", workload=trace, duration=2).cache
    assert (cache.requested_bytes, cache.distinct_bytes) == (200, 100)
    assert [(size.cache_size, size.saved_share) for size in cache.sizes] == [(10_000, 0.5)]
    assert cache_savings(trace, 1, 1e-9) is None


def test_made_up_requests_have_no_prediction():
    assert compare("pair", "whittle", duration=100).cache is None


def test_the_nasa_log(shared):
    trace = load_trace(SITE, shared("traces/nasa-1995.log"))
    cache = cache_savings(trace, 1, trace.span)
    assert (cache.requested_bytes, cache.replayed_share) == (321_719_614, 1)
    shares = {size.cache_size // 10**6: size.saved_share for size in cache.sizes}
    assert shares == pytest.approx({1: 0.124, 3: 0.248, 10: 0.43, 30: 0.601, 100: 0.706}, abs=1e-3)
    assert shares[100] == pytest.approx(1 - cache.distinct_bytes / cache.requested_bytes)

    sizes = np.concatenate([block.sizes for block in trace.blocks(1)])
    pairs = zip(trace.paths(1), sizes, strict=True)
    assert saved_share(pairs, 10**7) == saved_share(trace, 10**7) == shares[10]


@pytest.mark.slow
def test_a_sample_of_a_long_log_is_within_a_point(monkeypatch):
    monkeypatch.setattr("whittlecdn.evaluation.cache_savings._SAMPLE_REQUESTS", 15_000)
    rng = np.random.default_rng(1)
    popularity = np.arange(1, 20_001) ** -0.8
    paths = rng.choice(len(popularity), 60_000, p=popularity / popularity.sum())
    sizes = np.ceil(rng.lognormal(10, 2, len(popularity)))[paths]
    cache = cache_savings(SimpleNamespace(numbered=lambda *_: (paths, sizes)), 1, math.inf)
    assert cache.replayed_share < 0.3
    for size in cache.sizes:
        exact = saved_share(zip(map(str, paths), sizes, strict=True), size.cache_size)
        assert size.saved_share == pytest.approx(exact, abs=0.01)
