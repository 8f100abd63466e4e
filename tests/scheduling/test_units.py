import math

import pytest

from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.scenario_file import load_scenario


def network(file=None, server=None, **tables):
    return Scenario(
        servers={"s": {"rate": 1} | (server or {})},
        files={"f": {"arrival_rate": 1, "servers": "s"} | (file or {})},
        **tables,
    )


def crowd(**keys):
    return {"crowds": [{"start": 0, "duration": 1, "factor": 2} | keys]}


@pytest.mark.parametrize(
    ("written", "seconds"),
    {
        "90": 90, "90s": 90, "5m": 300, "2h": 7200, "1d": 86_400, "1w": 604_800, "20ms": 0.02,
        "1h30m": 5400, "1 h 30 min": 5400, "1,5 hours": 5400, "2 Days": 172_800, "5 MIN": 300,
        "5\xa0min": 300, "1e3s": 1000, "1e-3 s": 0.001, "2k": 2000, "250µs": 0.00025,
    }.items(),
)  # fmt: skip
def test_every_time_in_a_scenario_takes_a_unit(written, seconds):
    read = network(cycle={"period": written, "swing": 0}, **crowd(start=written, duration=written))
    times = read.cycle.period, read.crowds[0].start, read.crowds[0].duration
    assert times == pytest.approx((seconds,) * 3)


@pytest.mark.parametrize(
    ("written", "per_second"),
    {
        "0.5": 0.5, "30/min": 0.5, "5 req/s": 5, "5/s": 5, "10r/s": 10, "120 rpm": 2,
        "7200 requests per hour": 2, "2k rps": 2000, "2k": 2000, "3 QPS": 3, "8.64M/day": 100,
    }.items(),
)  # fmt: skip
def test_an_arrival_rate_takes_any_period(written, per_second):
    assert network({"arrival_rate": written}).files["f"].arrival_rate == pytest.approx(per_second)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"file": {"arrival_rate": "2 MB"}}, "expected a rate of requests"),
        ({"file": {"arrival_rate": "2 MB/s"}}, "expected a rate of requests"),
        ({"file": {"arrival_rate": "5m"}}, "expected a rate of requests"),
        ({"file": {"arrival_rate": "2 Mbps"}}, "expected a rate of requests"),
        ({"file": {"mean_size": "90s"}}, "expected a size"),
        ({"file": {"client_rate": "5 req/s"}}, "expected a rate such as"),
        ({"file": {"cost": {"weight": "2 MB"}}}, "expected a number without a unit"),
        ({"server": {"rate": "2h"}}, "expected a rate such as"),
        (crowd(duration="5 MB"), "expected a time"),
        (crowd(duration="5/s"), "expected a time"),
        (crowd(duration="1h30"), "expected a time"),
        (crowd(duration="1h-30m"), "expected a time"),
        (crowd(duration="5M"), "could be minutes or millions"),
        (crowd(start="-5m"), r"cannot be negative \(-300\)"),
        (crowd(factor="5m"), "expected a number without a unit"),
    ],
)
def test_a_unit_of_the_wrong_kind_is_refused(tables, cause):
    with pytest.raises(ValueError, match=cause):
        network(**tables)


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        ({"ff1": 2}, "unknown file type 'ff1'; did you mean 'f1'"),
        (-1, "cannot scale by -1"),
        ({"f1": -0.5}, r"cannot scale by -0\.5"),
        (math.nan, "cannot scale by nan"),
    ],
)
def test_scaling_refuses_what_it_cannot_mean(factor, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario("pair").scaled(factor)
