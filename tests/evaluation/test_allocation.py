"""What the solver says of each state, of policies that decline to bid, and of its own progress."""

import csv
import math
import random
import signal

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from testkit.networks import network
from testkit.processes import Process, wait_for
from whittlecdn.cli import long_task
from whittlecdn.cli.main import app
from whittlecdn.evaluation import InputError, Policy, Scenario, load_scenario, solve
from whittlecdn.scheduling.bids import FINITE_TIER, BidTable
from whittlecdn.scheduling.errors import NotSolvableError
from whittlecdn.scheduling.policies import Rule
from whittlecdn.scheduling.scenario_file import format_scenario

N_MODEL = load_scenario("n-model").at_load(0.7)


def test_the_optimum_of_a_pooled_network_serves_the_dearer_queue_even_in_rare_states():
    """The cost alone would leave the first guess, the longest queue, where it does not matter."""
    allocation = solve(
        load_scenario("pair").at_load(0.3), "optimal", allocation=True, upto=30
    ).allocation
    first, second = np.indices((31, 31))
    for server in "s1", "s2":
        assert (allocation.rate(server, "f1") == 0.2 * (first > 0)).all()
        assert (allocation.rate(server, "f2") == 0.2 * ((first == 0) & (second > 0))).all()


def test_the_switching_curve_is_that_of_value_iteration():
    """On the N-model, `s2` chooses between `a` at a rate of 0.5 and `b` at a rate of 1."""
    a, b = np.indices((81, 81))
    up_a, up_b = (file.arrival_rate for file in N_MODEL.files.values())
    values = np.zeros(a.shape)
    for _ in range(4000):
        edged = np.pad(values, 1, mode="edge")
        less_a, less_b = edged[:-2, 1:-1] - values, edged[1:-1, :-2] - values
        more = up_a * (edged[2:, 1:-1] - values) + up_b * (edged[1:-1, 2:] - values)
        values += (3 * a + b + more + less_a + np.minimum(0.5 * less_a, less_b)) / 4

    allocation = solve(N_MODEL, "optimal", allocation=True, upto=15).allocation
    serves_a = (allocation.rate("s2", "a") > 0)[1:, 1:]
    assert (serves_a == (0.5 * less_a < less_b)[1:16, 1:16]).all()
    assert 0.1 < serves_a.mean() < 0.9
    assert not allocation.rate("s1", "b").any()


@pytest.mark.parametrize("policy", ["whittle", "weighted", "weighted-busy", "balanced-fair"])
def test_any_policy_with_a_chain_does_the_work_that_arrives(policy):
    solution = solve("pair", policy, allocation=True, upto=40)
    assert solution.model_dump() == solve("pair", policy).model_dump()
    allocation = solution.allocation
    for file, lengths, work in zip(["f1", "f2"], np.indices((41, 41)), [0.2, 0.1], strict=True):
        rates = allocation.rate("s1", file) + allocation.rate("s2", file)
        used = (allocation.probability * rates)[lengths > 0].sum()
        assert used == pytest.approx(work, rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"upto": 5}, "only for allocation"),
        ({"allocation": True, "upto": 0}, "a length from 1"),
        ({"allocation": True, "upto": 2.5}, "a length from 1"),
        ({"allocation": True, "upto": 10**30}, "a length from 1"),
        ({"allocation": True, "upto": 1000}, "needs 4,004,001 states.*ask for shorter"),
    ],
)
def test_an_allocation_that_cannot_be_had_is_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        solve("pair", "optimal", **keywords)


def test_a_misspelt_name_is_not_taken_for_a_missing_replica():
    with pytest.raises(InputError, match="unknown server 'f1'"):
        solve("pair", allocation=True).allocation.rate("f1", "s1")


def command(*arguments):
    return CliRunner().invoke(app, ["solve", *map(str, arguments)], catch_exceptions=False)


def test_the_command_writes_a_row_for_each_state_and_replica(tmp_path):
    file = {"arrival_rate": 1, "servers": "=s"}
    scenario = Scenario(servers={"=s": {"rate": 4}}, files={"a,b": file, "é": file | {"cost": 2}})
    source, table = tmp_path / "two.toml", tmp_path / "states.csv"
    source.write_text(format_scenario(scenario), encoding="utf-8")
    assert command(source, "--policy=optimal", "--csv", table, "--upto=2").exit_code == 0

    header, *rows = csv.reader(table.read_text(encoding="utf-8").splitlines())
    assert header == ["length_a,b", "length_é", "probability", "server", "file", "rate"]
    assert len(rows) == 3 * 3 * 2
    assert float(rows[0][2]) == pytest.approx(0.5, rel=1e-3)
    assert [row[3:] for row in rows if row[:2] == ["2", "1"]] == [
        ["'=s", "a,b", "0.0"],
        ["'=s", "é", "4.0"],
    ]


def test_an_unstable_policy_has_no_allocation(tmp_path):
    assert solve("pair", "uniform", allocation=True).allocation is None
    with pytest.raises(RuntimeError, match="was not written"):
        command("pair", "--policy=uniform", "--csv", tmp_path / "states.csv")


def declining(declines):
    """A replica bids unless `declines(replica, lengths)`. Earlier file types go first."""

    def bids(replica):
        return BidTable(
            FINITE_TIER, lambda n: np.where(declines(replica, np.arange(1, n + 1)), np.inf, 0)
        )

    return Policy("declining", Rule.SMALLEST_BID, bids)


def bidding_from(threshold):
    return declining(lambda replica, lengths: lengths < threshold(replica))


def queues(*loads):
    files = [{"arrival_rate": load, "servers": [j]} for j, load in enumerate(loads)]
    return network([1] * len(loads), files)


@pytest.mark.parametrize(
    ("loads", "threshold"),
    [((0.5,), 1), ((0.5,), 4), ((0.9,), 30), ((0.5,), 3000), ((0.5, 0), 3), ((0.1, 0.2, 0.3), 9)],
)
def test_a_server_that_waits_for_n_requests_keeps_one_fewer_for_ever(loads, threshold):
    solution = solve(queues(*loads), bidding_from(lambda _: threshold))
    expected = [load and threshold - 1 + load / (1 - load) for load in loads]
    assert list(solution.file_costs.values()) == pytest.approx(expected, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("rule", [lambda n: n > 0, lambda n: n > 5, lambda n: n % 7 == 0])
def test_a_queue_that_keeps_declining_on_all_its_servers_is_named_without_a_chain(rule):
    policy = declining(lambda replica, lengths: rule(lengths) & (replica.file == "f2"))
    solution = solve("trio", policy, progress=pytest.fail)
    assert (solution.stable, solution.cost) == (False, None)
    assert solution.method == "the queue of f2 declines to bid, and never drains"


def test_a_server_that_gets_no_bids_is_as_good_as_absent():
    policy = bidding_from(lambda replica: np.inf if replica.server == "s1" else 1)
    files = [{"arrival_rate": 0.5, "servers": [0, 1]}]
    assert solve(network([1, 9], files), policy).cost == pytest.approx(1, rel=1e-3)
    assert not solve(network([0.4, 9], files), policy).stable


def test_a_server_that_is_declined_serves_the_next_queue_or_idles():
    """The threshold rule of Bell and Williams: `s2` helps `a` only when that queue is long."""
    rule = bidding_from(lambda replica: 4 if (replica.file, replica.server) == ("a", "s2") else 1)
    solution = solve(N_MODEL, rule, allocation=True, upto=8)
    a, b = np.indices((9, 9))
    assert (solution.allocation.rate("s2", "a") == 0.5 * (a >= 4)).all()
    assert (solution.allocation.rate("s2", "b") == 0.5 * ((a < 4) & (b > 0))).all()
    # On its own, `a` is a birth-and-death chain.
    lengths = np.arange(1, 500)
    weights = np.cumprod(N_MODEL.files["a"].arrival_rate / np.where(lengths < 4, 1, 1.5))
    mean = lengths @ weights / (1 + weights.sum())
    assert solution.file_costs["a"] == pytest.approx(3 * mean, rel=1e-3)


def test_a_function_declines_with_none_and_may_overflow_where_no_queue_goes():
    def index(replica, queue):
        return None if queue.length < 40 else -math.exp(queue.length)

    assert solve(queues(0.5), index).cost == pytest.approx(40, rel=1e-3)


def test_a_tiny_index_keeps_its_order():
    def c_mu(replica, queue):
        return -1e-30 * replica.file_type.cost(1)

    assert solve("trio", c_mu).cost == pytest.approx(140 / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("index", "reason"),
    [
        (lambda _, queue: queue.left, "reads queue.left"),
        (lambda _, queue: queue.age if queue.length > 9 else 0, "reads queue.age"),
        (lambda *_: random.random(), "draws random numbers"),
    ],
)
def test_a_function_that_no_table_can_stand_for_is_left_to_the_simulator(index, reason):
    with pytest.raises(NotSolvableError, match=f"{reason}.*use `simulate`"):
        solve("pair", index)


def test_progress_rises_in_small_steps():
    fractions = [0]
    solve(load_scenario("trio").at_load(0.7), "optimal", allocation=True, progress=fractions.append)
    assert np.diff(fractions).min() > 0
    assert np.median(np.diff(fractions)) < 0.01
    assert 0.5 < fractions[-1] < 1


def test_progress_is_printed_where_there_is_no_terminal(monkeypatch, capsys):
    def task(progress):
        progress(0.25)
        return wait_for(lambda: "Solving: about 25% done after" in capsys.readouterr().err)

    monkeypatch.setattr(long_task, "REPORT_EVERY_S", 0.01)
    assert long_task.run_with_progress("Solving", task)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "load"), [("trio", 0.95), ("n-model", 0.995)])
def test_a_long_solve_says_so_and_ends_at_ctrl_c(tmp_path, name, load):
    (tmp_path / "hot.toml").write_text(format_scenario(load_scenario(name).at_load(load)))
    with Process.whittlecdn("solve", tmp_path / "hot.toml", "--policy=optimal") as process:
        wait_for(lambda: "this may take minutes" in process.stderr, "the warning")
        cpu_times = psutil.Process(process.pid).cpu_times
        under_way = cpu_times().user + 1.5
        wait_for(lambda: cpu_times().user > under_way, "it to be deep in its linear algebra")
        process.signal(signal.SIGINT)
        assert process.wait() == 130
        assert process.stdout == ""
        assert {line.split(":")[0] for line in process.stderr.splitlines()} <= {
            "warning",
            "Solving",
        }
