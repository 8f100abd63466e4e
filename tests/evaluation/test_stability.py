"""The three verdicts on whether a policy keeps up, and runs that are lengthened to reach one."""

import csv

import pytest

from testkit.networks import large_random, network
from whittlecdn.evaluation import Policy, compare, load_scenario, simulate

UNDECIDED = "too short to tell"
DEAREST = Policy.from_index("dearest", lambda replica, _: replica.file != "a")


def dearest_until(length):
    """On `n-model`, b's backlog grows in a straight line to that length, and then stays there."""
    return Policy.from_index("patient", lambda r, x: -length if r.file == "a" else -x)


@pytest.fixture
def short_default(monkeypatch):
    monkeypatch.setattr("whittlecdn.evaluation.simulator.duration._REQUESTS", 10_000)


def test_linear_growth_is_unstable_once_a_longer_run_confirms_it():
    run = simulate("n-model", DEAREST, duration=2000, replications=1)
    assert (run.stability, run.stable, run.duration) == ("unstable", False, 2000)
    assert "backlog of b kept growing" in run.warnings[0]


def test_linear_growth_that_ends_is_not_unstable():
    run = simulate("n-model", dearest_until(1000), duration=2000)
    assert (run.stability, run.stable, run.duration) == (UNDECIDED, True, 2000)
    assert run.warnings[0].startswith("too short to tell: the backlog of b")


@pytest.mark.slow
@pytest.mark.parametrize("duration", [3, 100, 1000])
def test_a_short_run_of_an_unstable_policy_is_never_called_stable(duration):
    assert simulate("n-model", DEAREST, duration=duration, seed=2).stability != "stable"


def test_a_long_warm_up_does_not_hide_growth():
    assert simulate("n-model", DEAREST, duration=5000, warmup=4500).stability != "stable"


def test_a_long_backlog_that_is_level_is_stable():
    run = simulate("n-model", dearest_until(300), duration=40_000, warmup=10_000)
    assert (run.stability, run.warnings) == ("stable", [])
    assert run.files["b"].cost == pytest.approx(300, rel=0.05)


def test_a_queue_at_the_edge_is_too_short_to_tell_and_one_past_it_unstable():
    def stability(load):
        queue = network([1], [{"arrival_rate": load, "servers": [0]}])
        return simulate(queue, duration=20_000, allow_overload=True).stability

    assert [stability(load) for load in (0.9, 0.9999, 1.0001)] == ["stable", UNDECIDED, "unstable"]


@pytest.mark.usefixtures("short_default")
def test_without_a_duration_all_policies_run_longer_on_the_same_requests():
    site = load_scenario("n-model")
    options = {"order": "shortest", "replications": 5}
    alone = simulate(site, "max-weight", **options)
    comparison = compare(site, ["max-weight", dearest_until(400), DEAREST], **options)
    quick, slow, unstable = (comparison.policies[n] for n in ("max-weight", "patient", "dearest"))
    assert (quick.stability, slow.stability, unstable.stability) == ("stable", "stable", "unstable")
    assert comparison.duration == quick.simulation.duration > alone.duration
    assert quick.simulation.requests_sent == slow.simulation.requests_sent


@pytest.mark.usefixtures("short_default")
def test_lengthening_keeps_to_its_budget_and_to_the_users_warm_up(monkeypatch):
    def run():
        return simulate("n-model", dearest_until(800), warmup=1000, replications=5)

    longer = run()
    monkeypatch.setattr("whittlecdn.evaluation.simulation._LENGTHENED_REQUESTS", 100_000)
    first = run()
    assert (first.stability, first.warmup, longer.warmup) == (UNDECIDED, 1000, 1000)
    assert longer.duration / first.duration in {4, 16}


def test_every_form_of_a_comparison_says_that_a_run_was_too_short(tmp_path):
    policies = ["max-weight", dearest_until(3000)]
    comparison = compare("n-model", policies, duration=15_000, order="shortest")
    assert comparison.model_dump(mode="json")["policies"]["patient"]["stability"] == UNDECIDED
    assert (comparison.recommended, comparison.gap_to) == ("max-weight", "max-weight")
    assert f"{UNDECIDED} whether patient" in comparison.verdict

    page = comparison._repr_html_()
    assert f"<td>≥ {comparison.policies['patient'].cost:.5g}</td>" in page
    assert f"<td>{UNDECIDED}</td>" in page
    assert "unstable" not in page
    comparison.save_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as file:
        assert [row["stability"] for row in csv.DictReader(file)] == ["stable", UNDECIDED]


def test_no_policy_is_advised_on_a_lower_estimate():
    verdict = compare("n-model", "sized", duration=50).verdict
    assert verdict.startswith("The run is too short to tell whether sized")


@pytest.mark.slow
@pytest.mark.parametrize("sizes", ["exponential", "pareto"])
def test_a_stable_policy_is_never_called_unstable_however_short_the_run(sizes):
    found = set()
    for seed in range(4):
        site = large_random(seed, 0.99, sizes)
        for requests in 1000, 30_000:
            duration = requests / site.total_arrival_rate()
            found.add(simulate(site, "max-weight", duration=duration).stability)
    assert UNDECIDED in found
    assert "unstable" not in found
