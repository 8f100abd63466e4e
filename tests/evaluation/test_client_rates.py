"""Clients with a limited rate, against theory, worked cases and a plain step-by-step simulation."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testkit.networks import large_random, network
from tests.evaluation.traces import Listed
from whittlecdn.evaluation import InputError, load_scenario, load_trace, simulate, solve
from whittlecdn.scheduling.policies import POLICIES, Rule
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.logs.reader import Logs

WITH_CLIENT_RATES = [
    name for name, p in POLICIES.items() if p.rule not in {Rule.OPTIMAL, Rule.BALANCED_FAIR}
]


def times(scenario, policy, requests, **options):
    """Each file type's mean time."""
    run = simulate(scenario, policy, workload=Listed(requests), **options)
    return [file.mean_time for file in run.files.values()]


def files_on(*servers, **keys):
    """File types in falling order of cost. Each of `keys` has a value for each."""
    return [
        {"arrival_rate": 0.1, "cost": 1000.0**-at, "servers": on}
        | {key: values[at] for key, values in keys.items()}
        for at, on in enumerate(servers)
    ]


def step_by_step(requests, speeds):
    """The mean time, where `speeds` gives the speed of each [work left, arrival, file type]."""
    coming, present, now, total = sorted(requests), [], 0.0, 0.0
    while coming or present:
        moving = list(zip(present, speeds(present), strict=True))
        ends = [left / speed for (left, *_), speed in moving if speed > 0]
        step = min([*ends, coming[0][0] - now if coming else math.inf])
        for request, speed in moving:
            request[0] -= speed * step
        now, total = now + step, total + step * len(present)
        present = [request for request in present if request[0] > 1e-11]
        if coming and coming[0][0] <= now + 1e-12:
            time, file, size = coming.pop(0)
            present.append([size, time, file])
    return total / len(requests)


def random_requests(rng, files):
    return sorted(
        (rng.uniform(0, 20), rng.randrange(files), rng.lognormvariate(0, 1.5)) for _ in range(60)
    )


@settings(max_examples=60)
@given(st.randoms(use_true_random=True), st.sampled_from([None, 0, 0.05, 0.25, 1]))
def test_what_the_leader_cannot_take_goes_to_the_next_request(rng, guard):
    """A guard of None stands for `fifo`."""
    client_rate, requests = rng.uniform(0.1, 6), random_requests(rng, files=1)

    def speeds(present):
        rate = min(5, client_rate * len(present))
        equal, spare = (guard or 0) * rate / max(len(present), 1), (1 - (guard or 0)) * rate
        found = [equal] * len(present)
        for at in sorted(range(len(present)), key=lambda at: present[at][guard is None]):
            found[at] += (extra := min(spare, client_rate - equal))
            spare -= extra
        return found

    order = {"order": "fifo"} if guard is None else {"guard": guard}
    site = network([2, 3], files_on([0, 1]))
    assert times(site, "sized", requests, client_rate=client_rate, **order) == pytest.approx(
        [step_by_step(requests, speeds)], rel=1e-6
    )


@settings(max_examples=30)
@given(st.randoms(use_true_random=True))
def test_without_pooling_a_server_gives_fast_clients_what_slow_ones_leave(rng):
    limits, requests = [rng.uniform(0.1, 3), rng.uniform(0.1, 3), None], random_requests(rng, 3)

    def speeds(present):
        caps, found, spare = [limits[file] or math.inf for *_, file in present], {}, 5
        for at in sorted(range(len(caps)), key=caps.__getitem__):
            found[at] = min(caps[at], spare / (len(caps) - len(found)))
            spare -= found[at]
        return [found[at] for at in range(len(caps))]

    site = network([5], files_on([0], [0], [0], client_rate=limits))
    run = simulate(site, "least-conn", workload=Listed(requests))
    assert run.mean_time == pytest.approx(step_by_step(requests, speeds), rel=1e-6)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        # f0 takes 1 of the 4. The other 3 go to f1, and f2 waits for those.
        ("sized", [10, 2, 4]),
        # A third each; what f0 leaves is lent, so the server is never idle.
        ("uniform-busy", [10, pytest.approx(3.8, abs=0.21), pytest.approx(3.8, abs=0.21)]),
        # A third each, and the rest is wasted.
        ("uniform", [10, 4.5, 4.5]),
    ],
)
def test_what_a_queue_cannot_use_goes_to_the_next_bidder(policy, expected):
    site = network([4], files_on([0], [0], [0], client_rate=[1, None, None]))
    found = times(site, policy, [(0.0, 0, 10.0), (0.0, 1, 6.0), (0.0, 2, 6.0)])
    assert [round(time, 9) for time in found] == expected


def test_a_queue_spreads_what_it_takes_over_its_servers():
    site = network([1, 3], files_on([0, 1], [0], client_rate=[2, None]))
    assert times(site, "sized", [(0.0, 0, 20.0), (0.0, 1, 1.0)]) == pytest.approx([10, 2])


def test_clients_as_fast_as_one_of_three_servers_follow_erlangs_formula():
    site = network([1] * 3, [{"arrival_rate": 2, "servers": [0, 1, 2], "client_rate": 1}])
    run = simulate(site, duration=50_000)
    assert run.mean_time == pytest.approx(1 + 4 / 9, rel=0.02)
    assert list(run.utilisation.values()) == pytest.approx([2 / 3] * 3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("policy", WITH_CLIENT_RATES)
def test_a_limit_that_no_download_reaches_changes_nothing(policy):
    free, limited = (
        simulate("ring", policy, order="shortest", duration=2000, replications=1, client_rate=rate)
        for rate in (None, 100)
    )
    assert limited.costs == pytest.approx(free.costs, rel=1e-6)


@pytest.mark.parametrize("delay", [0, 0.1])
@pytest.mark.parametrize("policy", WITH_CLIENT_RATES)
def test_all_work_is_done_and_no_server_or_client_exceeds_its_rate(policy, delay):
    for seed in range(4):
        site = large_random(seed, load=1.3, sizes="fixed")
        options = {"duration": 100, "replications": 1, "allow_overload": True, "delay": delay}
        run = simulate(site, policy, client_rate=0.4, **options)
        assert "never finished" not in str(run.warnings)
        assert max(run.utilisation.values()) <= 1 + 1e-6
        for file, measures in zip(site.files.values(), run.files.values(), strict=True):
            assert (measures.mean_time or math.inf) >= file.mean_size / 0.4 * (1 - 1e-6)


@pytest.mark.parametrize(
    ("servers", "balanced", "ratio"),
    [(None, 11.2, 0.51), (1, 11.2, 0.82), (0.5, 17.9, 0.95), (0.25, 33.5, 0.99)],
)
def test_the_nasa_log_agrees_with_an_independent_simulation(shared, servers, balanced, ratio):
    log = shared("traces/nasa-1995.log")
    site = fit_scenario(Logs([log]), types=10, servers=10, replicas=2, load=0.7).scenario
    options = {
        "workload": load_trace(site, log),
        "client_rate": servers and servers * site.servers["s1"].rate,
    }
    least, sized = (simulate(site, p, **options).mean_time for p in ("least-conn", "sized"))
    assert least == pytest.approx(balanced, rel=0.04)
    assert sized / least == pytest.approx(ratio, abs=0.05)


def test_a_client_rate_is_no_part_of_what_agents_must_agree_on():
    pair = load_scenario("pair")
    assert pair.with_client_rate("1 kB/s").fingerprint == pair.fingerprint


def test_the_option_replaces_or_lifts_the_scenarios_limits():
    slow = load_scenario("pair").with_client_rate(0.01)
    assert simulate(slow, client_rate="unlimited", duration=100) == simulate("pair", duration=100)


def test_what_cannot_follow_a_client_rate_says_so():
    with pytest.raises(InputError, match="the clients of f1 have a limited rate"):
        solve(load_scenario("pair").with_client_rate(1))
    with pytest.raises(InputError, match="optimal is defined only for clients without"):
        simulate("pair", "optimal", client_rate=1)


@pytest.mark.parametrize("rate", [0, -1, math.nan, math.inf, "fast", "5 mb/s"])
def test_a_bad_client_rate_is_refused(rate):
    with pytest.raises(InputError, match="the client rate: "):
        simulate("pair", client_rate=rate)
