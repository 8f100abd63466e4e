"""The simulator, against the solver and queueing theory.

tests/agents/test_costs.py holds it to the real agents, request for request.
"""

import math
import tracemalloc

import numpy as np
import pytest

from testkit.known_costs import KNOWN_COSTS, SIMULATED_RING
from testkit.networks import network, ring_of
from tests.evaluation.traces import Listed
from whittlecdn.evaluation import InputError, Policy, Scenario, load_scenario, simulate
from whittlecdn.evaluation.simulator.lookahead import FEWEST_FILE_TYPES
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.workload.synthetic import Synthetic

SIZES_AND_SECOND_MOMENTS = [
    ("exponential", 2),
    ("fixed", 1),
    ({"distribution": "lognormal", "sigma": 1}, math.e),
    ({"distribution": "pareto", "shape": 4}, 9 / 8),
]


def one_queue(load=0.6, sizes="exponential", servers=1, **traffic):
    file = {"arrival_rate": load * servers, "sizes": sizes, "servers": range(servers)}
    return Scenario(**dict(network([1] * servers, [file])) | traffic)


def assert_agrees(run, cost, slack=0.0):
    """Twice the interval is about 4.5 standard errors, and it must be narrow to count."""
    assert (run.stable, run.warnings) == (True, [])
    assert abs(run.cost - cost) <= 2 * run.ci95 + slack
    assert run.ci95 < 0.04 * cost


@pytest.mark.parametrize(
    ("name", "policy"),
    [
        *(("pair", policy) for policy, cost in KNOWN_COSTS["pair"].items() if cost),
        *(("mixed", policy) for policy in ("whittle", "max-weight", "optimal")),
        *((name, "whittle") for name in ("trio", "w", "lopsided")),
        ("w", "max-weight"),
        ("w", "balanced-fair"),
    ],
)
def test_costs_agree_with_the_exact_ones(name, policy):
    duration = 150_000 / Synthetic(load_scenario(name)).request_rate
    assert_agrees(simulate(name, policy, duration=duration), KNOWN_COSTS[name][policy])


@pytest.mark.parametrize("policy", SIMULATED_RING)
def test_costs_agree_on_the_ring(policy):
    assert_agrees(simulate("ring", policy, duration=100_000), *SIMULATED_RING[policy])


@pytest.mark.slow
@pytest.mark.parametrize("replications", [1, 3])
def test_intervals_cover_the_exact_cost_about_95_times_in_100(replications):
    queue, duration = one_queue(0.5), 20_000 / replications
    runs = [
        simulate(queue, duration=duration, replications=replications, seed=s) for s in range(200)
    ]
    assert 0.9 <= np.mean([abs(run.cost - 1) <= run.ci95 for run in runs]) <= 0.99


@pytest.mark.parametrize(("sizes", "second_moment"), SIZES_AND_SECOND_MOMENTS)
def test_first_come_service_follows_pollaczek_and_khinchine(sizes, second_moment):
    run = simulate(one_queue(0.6, sizes), duration=100_000)
    assert_agrees(run, 0.6 + 0.6**2 * second_moment / (2 * 0.4))


@pytest.mark.parametrize("sizes", [sizes for sizes, _ in SIZES_AND_SECOND_MOMENTS])
def test_least_connections_on_one_server_is_processor_sharing_whatever_the_sizes(sizes):
    run = simulate(one_queue(0.6, sizes), "least-conn", duration=200_000)
    assert_agrees(run, 0.6 / (1 - 0.6))
    assert run.mean_time == pytest.approx(1 / (1 - 0.6), rel=0.02)
    assert run.largest_slowdown == pytest.approx(1 / (1 - 0.6), rel=0.03)


def test_two_choices_follows_the_supermarket_model_and_least_connections_beats_it():
    """With many servers, a share load^(2^k − 1) of them hold k requests or more."""
    scenario = one_queue(0.8, servers=200)
    two = simulate(scenario, "two-choices", duration=1000, replications=4)
    least = simulate(scenario, "least-conn", duration=300, replications=2)
    assert two.cost == pytest.approx(200 * sum(0.8 ** (2**k - 1) for k in range(1, 9)), rel=0.02)
    assert least.cost == pytest.approx(200 * 0.8, rel=0.02)


def test_random_busy_is_fair_and_wastes_nothing():
    scenario = ring_of(2, replicas=2, load=0.6)
    run = simulate(scenario, "random-busy", duration=100_000)
    assert_agrees(run, 0.6 / (1 - 0.6))
    assert run.files["f0"].cost == pytest.approx(run.files["f1"].cost, rel=0.03)
    assert simulate(scenario.scaled(0.3), "random", duration=100_000).cost > 2 * 0.18 / 0.82


def test_the_times_of_one_queue_are_exponential():
    run = simulate(one_queue(0.6), duration=200_000)
    assert run.mean_time == pytest.approx(2.5, rel=0.02)
    assert run.p99_time == pytest.approx(2.5 * math.log(100), rel=0.03)
    assert run.utilisation == pytest.approx({"s0": 0.6}, rel=0.01)
    assert run.requests_done == run.requests_sent == run.events / 2
    assert run.running_cost[-1] == pytest.approx(run.cost)


@pytest.mark.parametrize(
    ("policy", "options", "second_done_at"),
    [
        ("whittle", {"order": "fifo"}, 11),
        ("whittle", {"order": "shortest"}, 2 + 1 / (1 - 0.25 / 2)),
        ("whittle", {}, 2 + 1 / (1 - 0.25 / 2)),
        ("whittle", {"guard": 0}, 3),
        ("whittle", {"guard": 1}, 4),
        ("least-conn", {"order": "fifo"}, 4),
    ],
)
def test_a_trace_is_served_in_the_order_asked_for(policy, options, second_done_at):
    first_done_at = 10 if second_done_at == 11 else 11
    trace = Listed([(0.0, 0, 10.0), (2.0, 0, 1.0)])
    run = simulate(one_queue(), policy, workload=trace, **options)
    total = first_done_at + second_done_at - 2
    assert (run.mean_time, run.cost) == pytest.approx((total / 2, total / trace.span))
    assert (run.replications, run.warmup, run.ci95) == (1, 0, None)


def test_a_scenario_that_serves_files_is_simulated_as_it_is_served():
    files = {"all": {"arrival_rate": 0.5, "mean_size": 1, "paths": "/*", "servers": "s"}}
    served = Scenario(servers={"s": {"rate": 1, "url": "http://127.0.0.1:9001"}}, files=files)
    runs = simulate(served, duration=10), simulate("pair", order="shortest", duration=10)
    assert [(run.order, run.guard) for run in runs] == [("shortest", 0.25), ("shortest", 0.05)]


@pytest.mark.parametrize(("size", "time"), [(2.0, 2.0), (0.1, 0.25)])
def test_an_idle_server_lends_a_request_the_time_of_the_delay(size, time):
    run = simulate(one_queue(), workload=Listed([(1.0, 0, size), (50.0, 0, size)]), delay=0.25)
    assert run.mean_time == pytest.approx(time)


def test_a_flash_crowd_costs_what_its_backlog_does():
    """The backlog rises at 2 a second for 1,000 s, then falls at 0.5: a triangle."""
    scenario = one_queue(0.5, crowds=[{"start": 1000, "duration": 1000, "factor": 6}])
    run = simulate(scenario, duration=10_000, warmup=0, replications=40)
    assert_agrees(run, 2000 * 5000 / 2 / 10_000, slack=5)


def test_a_crowd_that_is_still_draining_is_not_called_unstable():
    crowds = [{"start": 9000, "duration": 1000, "factor": 6}]
    scenario = Scenario(**dict(load_scenario("trio")) | {"crowds": crowds})
    assert simulate(scenario, duration=10_000).stability == "stable"
    assert not simulate(scenario, "uniform", duration=10_000).stable


def test_a_slow_cycle_costs_the_average_of_its_moments():
    run = simulate(one_queue(0.5, cycle={"period": 20_000, "swing": 0.5}), duration=200_000)
    loads = 0.5 + 0.25 * np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False))
    assert_agrees(run, np.mean(loads / (1 - loads)))


def test_a_seed_gives_the_same_result_and_every_policy_the_same_requests():
    def run(policy, seed=3):
        return simulate("trio", policy, duration=5000, seed=seed)

    assert run("random-busy") == run("random-busy") != run("random-busy", seed=4)
    one, other = run("whittle"), run("max-weight")
    assert one.requests_sent == other.requests_sent == run("least-conn").requests_sent
    assert np.corrcoef(one.costs, other.costs)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("name", "policy"), [("pair", "uniform"), ("trio", "uniform"), ("w", "weighted")]
)
def test_a_growing_backlog_is_flagged(name, policy):
    run = simulate(name, policy, duration=200_000)
    assert not run.stable
    assert "kept growing" in run.warnings[0]


@pytest.mark.slow
def test_a_large_network_is_given_time_to_fill_or_the_result_says_that_it_was_not():
    queues, cost = ring_of(400, replicas=1, load=0.9), 400 * 0.9 / (1 - 0.9)
    assert simulate(queues, replications=2).cost == pytest.approx(cost, rel=0.02)
    hasty = simulate(queues, duration=200)
    assert hasty.cost + hasty.ci95 < 0.9 * cost
    assert hasty.stability == "too short to tell"


@pytest.mark.parametrize("options", [{}, {"order": "shortest", "delay": 0.1}])
def test_looking_ahead_in_a_large_network_changes_nothing(options):
    ring = load_scenario("ring")
    idle = {f"idle{n}": {"arrival_rate": 0, "servers": "s1"} for n in range(FEWEST_FILE_TYPES)}
    padded = Scenario(servers=ring.servers, files=ring.files | idle)
    small, large = (
        simulate(scenario, workload=Synthetic(ring), duration=5000, replications=1, **options)
        for scenario in (ring, padded)
    )
    assert large.cost == pytest.approx(small.cost, rel=1e-12)
    assert (large.events, large.p99_time) == (small.events, small.p99_time)


def test_an_overload_is_refused_unless_allowed():
    overloaded = load_scenario("pair").scaled(2)
    with pytest.raises(InputError, match="f1, f2"):
        simulate(overloaded)
    run = simulate(overloaded, duration=20_000, allow_overload=True)
    assert not run.stable
    assert run.requests_done == run.requests_sent


def test_memory_does_not_grow_with_the_run():
    def peak(duration):
        tracemalloc.start()
        try:
            simulate("pair", duration=duration, replications=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # Compiles.
    assert peak(5_000_000) < 1.2 * peak(500_000)


def test_progress_climbs_to_the_end():
    seen = []
    simulate("pair", duration=500_000, replications=1, progress=seen.append)
    assert len(seen) > 2
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1, abs=0.01)


def test_a_users_index_and_cost_are_simulated_like_the_built_in_ones():
    longest = Policy.from_index("longest", lambda _, length: -length)
    given = load_scenario("mixed").model_dump(exclude_defaults=True)
    given["files"]["f1"]["cost"] = lambda length: 2 * length**2
    own = simulate(Scenario(**given), longest, duration=2000)
    assert own.costs == pytest.approx(simulate("mixed", "max-weight", duration=2000).costs)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_run_without_requests_says_so(policy):
    run = simulate(load_scenario("pair").scaled(0), policy)
    assert (run.cost, run.mean_time, run.events) == (0, None, 0)
    assert "no request" in run.warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"duration": math.inf}, "finite duration"),
        ({"duration": math.nan}, "duration"),
        ({"duration": 1e15}, "limit"),
        ({"duration": 10, "warmup": 10}, "warm-up"),
        ({"replications": 0}, "replications"),
        ({"seed": -1}, "seed"),
        ({"delay": math.nan}, "delay"),
        ({"order": "shortes"}, "did you mean 'shortest'"),
        ({"guard": math.nan}, "guard must be between 0 and 1"),
        ({"order": "fifo", "guard": 0.1}, "only to the order shortest"),
        ({"policy": "whitle"}, "did you mean 'whittle'"),
        ({"policy": "optimal"}, "too large"),
        (
            {"policy": Policy.from_index("mine", lambda *_: math.nan)},
            r"mine: the index of f\d+ .* nan",
        ),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate("ring", **options)
