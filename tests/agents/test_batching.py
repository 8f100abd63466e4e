import pytest

from whittlecdn.agents.host.batching import Batching


def interval_after(rates, service_time_s):
    """With that many timers in each successive second."""
    batching = Batching(0)
    batching.service_time_s = service_time_s
    for second, rate in enumerate(rates):
        for number in range(1, rate + 1):
            batching.count_timer()
            interval_s = batching.interval_s(second + number / rate)
    return interval_s


@pytest.mark.parametrize(
    ("rates", "service_time_s", "interval_s"),
    [
        pytest.param([1000], 1, 0.004, id="busy"),
        pytest.param([2000], 0.01, 0.0015, id="short requests"),
        pytest.param([100], 1, 0, id="too few timers to share a batch"),
        pytest.param([1000, 10], 1, 0, id="busy no longer"),
        pytest.param([1000], 0, 0, id="unknown service time"),
    ],
)
def test_only_a_busy_process_waits_and_never_for_long(rates, service_time_s, interval_s):
    assert interval_after(rates, service_time_s) == pytest.approx(interval_s)
