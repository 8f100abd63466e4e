"""The 95% intervals of download times, simulated and live, against M/M/1's exponential law."""

import math

import numpy as np
import pytest

from testkit.networks import network
from whittlecdn.agents.load.tally import FileTally, batch_of, measures
from whittlecdn.evaluation import compare, simulate
from whittlecdn.workload.requests import Window
from whittlecdn.workload.result import with_interval

QUEUE = network([2], [{"arrival_rate": 1, "servers": [0]}])
MEAN, P99 = 1, math.log(100)


def assert_honest(results):
    """The intervals hold the truth about 95 times in 100, and are narrow enough to be of use."""
    for name, truth in ("mean_time", MEAN), ("p99_time", P99):
        errors = np.array([getattr(result, name) - truth for result in results])
        half_widths = np.array([getattr(result, f"{name}_ci95") for result in results])
        assert (abs(errors) <= half_widths).mean() >= 0.85, name
        assert half_widths.mean() < 0.2 * truth, name


@pytest.mark.parametrize(("replications", "duration"), [(1, 30_000), (4, 8000)])
def test_simulated_intervals_hold_the_true_times(replications, duration):
    options = {"replications": replications, "duration": duration}
    runs = [simulate(QUEUE, seed=seed, **options) for seed in range(20)]
    assert all(run.mean_time_ci95 == pytest.approx(run.files["f0"].mean_time_ci95) for run in runs)
    assert_honest(runs)


def test_live_intervals_hold_the_true_times():
    def measured(seed):
        tally, window = FileTally(), Window(3000, 0)
        for arrived, time in enumerate(np.random.default_rng(seed).exponential(MEAN, 3000)):
            tally.times[batch_of(arrived, window, QUEUE)].add(time)
        return measures([tally])

    assert_honest([measured(seed) for seed in range(40)])


def test_too_few_requests_give_the_p99_no_interval():
    run = simulate(QUEUE, duration=50)
    assert run.mean_time_ci95 > 0
    assert run.p99_time > 0
    assert run.p99_time_ci95 is None


def test_a_comparison_has_the_intervals_of_its_runs():
    entry = compare(QUEUE, "whittle", duration=2000).policies["whittle"]
    run = simulate(QUEUE, duration=2000)
    assert (entry.mean_time_ci95, entry.p99_time_ci95) == (run.mean_time_ci95, run.p99_time_ci95)


@pytest.mark.parametrize(
    ("value", "half_width", "digits", "shown"),
    [
        (1.62981, 0.0341, 5, "1.630 ± 0.034"),
        (1.62981, 0.0001, 3, "1.63 ± 0.01"),
        (12345.6, 789.1, 5, "12,346 ± 789"),
        (1.62981, None, 3, "1.63"),
        (None, None, 3, "–"),
    ],
)
def test_a_figure_is_shown_to_the_precision_of_its_interval(value, half_width, digits, shown):
    assert with_interval(value, half_width, digits) == shown
