import numpy as np
import pytest

from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.histogram import Histogram
from whittlecdn.workload.requests import Window, blocks_within
from whittlecdn.workload.synthetic import Synthetic


def requests(duration, seed=1, replication=0, sizes="exponential", **traffic):
    files = {
        "a": {"arrival_rate": 30, "mean_size": 2, "sizes": sizes, "servers": ["s"]},
        "b": {"arrival_rate": 10, "servers": ["s"]},
    }
    workload = Synthetic(Scenario(servers={"s": {"rate": 100}}, files=files, **traffic))
    blocks = blocks_within(workload, Window(duration, 0), seed, replication)
    return [np.concatenate(column) for column in zip(*blocks, strict=True)]


def test_arrivals_are_poisson_at_each_file_types_rate():
    times, files, _ = requests(5000)
    assert np.bincount(files) / 5000 == pytest.approx([30, 10], rel=0.02)
    per_second = np.bincount(times[files == 1].astype(int))
    assert per_second.var() == pytest.approx(per_second.mean(), rel=0.06)


def test_a_seed_fixes_the_requests_whatever_the_duration():
    short, long = requests(10), requests(2000)
    for few, many in zip(short, long, strict=True):
        assert list(few) == list(many[: len(few)])
    assert requests(10, seed=2)[0][0] != short[0][0] != requests(10, replication=1)[0][0]


@pytest.mark.parametrize(
    ("sizes", "median"),
    [
        ("exponential", 2 * np.log(2)),
        ("fixed", 2),
        ({"distribution": "lognormal", "sigma": 1}, 2 * np.exp(-0.5)),
        ({"distribution": "pareto", "shape": 3}, 2 * 2 / 3 * 2 ** (1 / 3)),
    ],
)
def test_sizes_keep_their_mean_and_have_their_shape(sizes, median):
    _, files, drawn = requests(3000, sizes=sizes)
    assert drawn[files == 0].mean() == pytest.approx(2, rel=0.02)
    assert np.median(drawn[files == 0]) == pytest.approx(median, rel=0.02)


def test_a_crowd_multiplies_its_file_types_while_it_lasts():
    crowd = {"start": 1000, "duration": 1000, "factor": 5, "files": ["b"]}
    times, files, _ = requests(3000, crowds=[crowd])
    for file, rates in enumerate([[30, 30, 30], [10, 50, 10]]):
        counts = np.bincount(times[files == file].astype(int) // 1000)
        assert counts / 1000 == pytest.approx(rates, rel=0.04)


def test_a_cycle_swings_the_rate():
    times, _, _ = requests(4000, cycle={"period": 100, "swing": 0.5})
    halves = np.bincount((times % 100 // 50).astype(int)) / 2000
    assert halves == pytest.approx([40 * (1 + 1 / np.pi), 40 * (1 - 1 / np.pi)], rel=0.02)


def test_a_quantile_is_good_to_half_a_percent():
    times = np.random.default_rng(1).lognormal(0, 3, 10_000)
    histogram = Histogram()
    for time in times:
        histogram.add(time)
    exact = np.quantile(times, 0.99, method="inverted_cdf")
    assert histogram.quantile(0.99) == pytest.approx(exact, rel=0.0051)
    assert histogram.mean == pytest.approx(times.mean())
