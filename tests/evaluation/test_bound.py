"""The cost that no scheduler can beat."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testkit.networks import network
from tests.evaluation.traces import Listed
from whittlecdn.evaluation import compare, load_trace, simulate
from whittlecdn.evaluation.bound import lower_bound
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.scheduling.policies import POLICIES, Rule
from whittlecdn.workload.fit import fit_scenario
from whittlecdn.workload.logs.reader import Logs

SIMULATED = [p for p in POLICIES.values() if p.rule not in {Rule.OPTIMAL, Rule.BALANCED_FAIR}]


def total_cost(rates, files, requests, **options):
    site = network(rates, [{"arrival_rate": 0.1} | file for file in files])
    return lower_bound(Experiment.of(site, workload=Listed(requests), **options)).cost * 100


def test_a_file_type_alone_is_served_strictly_shortest_first_by_all_its_servers():
    """The long request is pre-empted at 1, and done at 6. The short one takes 1 s."""
    requests = [(0.0, 0, 10.0), (1.0, 0, 2.0)]
    assert total_cost([1, 1], [{"servers": [0, 1]}], requests) == pytest.approx(6 + 1)
    squared = {"servers": [0, 1], "cost": {"power": 2}}
    assert total_cost([1, 1], [squared], requests) == pytest.approx(5 + 2**2)


def test_file_types_that_share_a_server_cannot_both_have_it():
    """One by one, the bound would be 5·2 + 1·2. This is the cost of serving the dearer first."""
    files = [{"servers": [0], "cost": 5}, {"servers": [0], "cost": 1}]
    assert total_cost([1], files, [(0.0, 0, 2.0), (0.0, 1, 2.0)]) == pytest.approx(5 * 2 + 1 * 4)


def test_a_distant_idle_server_does_not_loosen_it():
    files = [{"servers": [0]}, {"servers": [0]}, {"servers": [0, 1]}]
    assert total_cost([1, 100], files, [(0.0, 0, 2.0), (0.0, 1, 2.0)]) == pytest.approx(2 + 4)


def test_no_download_is_faster_than_its_client():
    requests = [(0.0, 0, 3.0), (0.0, 0, 5.0)]
    assert total_cost([10], [{"servers": [0]}], requests, client_rate=1) == pytest.approx(3 + 5)


@st.composite
def experiments(draw):
    rng = draw(st.randoms(use_true_random=True))
    servers = range(rng.randint(1, 4))
    files = [
        {
            "arrival_rate": rng.uniform(0.05, 0.5),
            "servers": rng.sample(servers, rng.randint(1, len(servers))),
            "cost": {
                "weight": rng.choice([1, 1, rng.uniform(1, 30)]),
                "power": rng.choice([1, 1, 2]),
            },
            "sizes": rng.choice(["exponential", "fixed", "pareto"]),
            "client_rate": rng.choice([None, None, None, rng.uniform(0.1, 2)]),
        }
        for _ in range(rng.randint(1, 7))
    ]
    options = {"guard": rng.choice([None, 0, 0.25]), "delay": rng.choice([0, 0, 0.05])}
    if draw(st.booleans()):
        options |= {"duration": 60, "replications": 1, "allow_overload": True}
    else:
        requests = [
            (rng.uniform(0, 10), rng.randrange(len(files)), rng.lognormvariate(0, 1))
            for _ in range(rng.randint(1, 30))
        ]
        options |= {"workload": Listed(sorted(requests), span=10), "warmup": rng.choice([0, 2])}
    return Experiment.of(network([rng.uniform(0.5, 2) for _ in servers], files), **options)


@pytest.mark.slow
@settings(max_examples=40)
@given(experiments())
def test_no_policy_ever_beats_it(experiment):
    bound = lower_bound(experiment)
    for run in map(experiment.run, SIMULATED):
        assert run.cost >= bound.cost * (1 - 1e-6), run.policy
        assert bound.mean_time is None or run.mean_time >= bound.mean_time * (1 - 1e-6), run.policy


def test_a_short_unlucky_run_does_not_lift_it_above_an_exact_cost():
    queue = network([1], [{"arrival_rate": 0.05, "servers": [0]}])
    runs = [compare(queue, "whittle", duration=200, replications=1, seed=s) for s in range(6)]
    assert any(lower_bound(run.experiment).cost > run.policies["whittle"].cost for run in runs)
    assert all(run.bound.cost <= run.policies["whittle"].cost for run in runs)


def test_on_the_nasa_log_it_agrees_with_an_independent_simulation(shared):
    log = shared("traces/nasa-1995.log")
    site = fit_scenario(Logs([log]), types=10, servers=10, replicas=2, load=0.7).scenario
    trace = load_trace(site, log)
    bound = lower_bound(Experiment.of(site, workload=trace))
    assert bound.mean_time == pytest.approx(4.71, rel=0.01)
    assert bound.cost < simulate(site, "sized", workload=trace, guard=0).cost
