"""A user's own index, in the solver and the simulator. tests/agents has it live."""

import math
import pickle
import random
import warnings
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from math import exp

import numpy as np
import pytest

from testkit.networks import network, two_speeds
from tests.evaluation.traces import Listed
from tests.support.manual import ROOT
from whittlecdn.evaluation import InputError, Policy, compare, load_scenario, simulate, solve
from whittlecdn.scheduling.errors import InputWarning
from whittlecdn.scheduling.policy_file import load_policy
from whittlecdn.workload.synthetic import Synthetic

EXAMPLES = ROOT / "examples" / "policies"
ONE = network([1], [{"arrival_rate": 0.5, "servers": [0]}])
MIXED = load_scenario("mixed")
WEIGHTS = {"f1": 3, "f2": 1}


def run(scenario, policy, requests=2000, **options):
    """The simulation, and its notes on speed."""
    duration = requests / Synthetic(scenario).request_rate
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", InputWarning)
        result = simulate(scenario, policy, duration=duration, replications=2, **options)
    return result, [str(note.message) for note in notes]


def written(tmp_path, text, name="mine.py"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def test_c_mu_is_solved_exactly():
    solution = solve("trio", EXAMPLES / "c_mu.py")
    assert (solution.policy, round(solution.cost, 2)) == ("c_mu", 46.67)


@pytest.mark.parametrize("scenario", [two_speeds(), MIXED, load_scenario("trio")])
def test_sized_from_a_file_is_the_built_in_one(scenario):
    (mine, notes), (built_in, _) = (
        run(scenario, policy, 20_000, order="shortest")
        for policy in (EXAMPLES / "my_sized.py", "sized")
    )
    assert (mine.costs, notes) == (pytest.approx(built_in.costs), [])


def test_oldest_first_on_one_server_is_one_first_come_queue():
    two = network([1], [{"arrival_rate": 0.1, "servers": [0]}] * 2)
    requests = Listed([(0.0, 1, 2.0), (0.5, 0, 1.0), (1.0, 1, 1.0), (1.5, 0, 1.0)])
    files = simulate(two, EXAMPLES / "oldest_first.py", workload=requests, order="fifo").files
    assert [file.mean_time for file in files.values()] == pytest.approx([3, 2.5])


def _branching(replica, queue):
    if queue.length > 3 and not queue.left >= 1:
        return -queue.length
    return None if queue.length == 1 and replica.server == "s2" else min(queue.left, 2, queue.age)


def _guarded(_, queue):
    try:
        return 1 / (queue.length - 2) + queue.left
    except ZeroDivisionError:
        return -5


RULES = [
    lambda r, q: -WEIGHTS[r.file] * r.file_type.cost(q.length) / q.total_left,
    lambda r, q: math.log(q.left) - exp(-q.age) * math.sqrt(q.length) + q.idle[r.server] ** 0.3,
    lambda _, q: np.log1p(q.left) - np.float64(2) ** q.length * max(q.idle.values()),
    lambda _, q: abs(q.time % 7 - 3) + q.left // 0.5 - math.ceil(q.oldest / 9) + (q.left != 0),
    _branching,
    lambda _, q: (
        q.length // 0.2 + q.length % 0.1 + math.floor(math.log10(q.length * 1000)) * q.left
    ),
]


@pytest.mark.parametrize("rule", RULES)
def test_arithmetic_is_traced_and_gives_what_python_does(rule):
    def opaque(replica, queue):
        Fraction(queue.left)
        return rule(replica, queue)

    (traced, no_notes), (called, notes) = (
        run(MIXED, policy, order="shortest") for policy in (rule, opaque)
    )
    assert traced.costs == pytest.approx(called.costs)
    assert no_notes == []
    (note,) = notes
    line = opaque.__code__.co_firstlineno + 1
    assert "policy opaque runs in Python" in note
    assert f"{__file__}, line {line}" in note


def test_python_decides_where_arithmetic_fails():
    def explicit(_, queue):
        return -5 if queue.length == 2 else 1 / (queue.length - 2) + queue.left

    assert run(MIXED, _guarded)[0].costs == pytest.approx(run(MIXED, explicit)[0].costs)


def test_a_handler_of_every_exception_changes_nothing():
    def careless(_, queue):
        try:
            return queue.left if queue.left > 1 else -queue.length
        except BaseException:
            return 0

    def plain(_, queue):
        return queue.left if queue.left > 1 else -queue.length

    assert run(MIXED, careless)[0].costs == run(MIXED, plain)[0].costs


def test_any_python_of_the_length_alone_is_a_table():
    result, notes = run(MIXED, lambda _, queue: -len("x" * queue.length))
    assert (result.costs, notes) == (run(MIXED, "max-weight")[0].costs, [])


@pytest.mark.parametrize("order", ["fifo", "shortest"])
def test_a_function_that_takes_notes_sees_every_event(order):
    seen = []

    def index(_, queue):
        numbers = queue.length, queue.left, queue.total_left, queue.oldest, queue.time
        seen.append((*numbers, dict(queue.rates), dict(queue.idle)))
        return 0

    simulate(ONE, index, workload=Listed([(1.0, 0, 4.0), (2.0, 0, 1.0)]), order=order, guard=0)
    later = {
        "fifo": [(2, 3, 4, 1, 2), (1, 1, 1, 2, 5)],
        "shortest": [(2, 1, 4, 1, 2), (1, 3, 3, 1, 3)],
    }
    assert seen[-3:] == [(*row, {"s0": 1}, {"s0": 1}) for row in [(1, 4, 4, 1, 1), *later[order]]]


@pytest.mark.parametrize("draw", [random.random, np.random.random, np.random.default_rng(1).random])
def test_random_numbers_are_drawn_at_every_event(draw):
    _, (note,) = run(MIXED, lambda _, queue: -queue.length + (draw() < 1e-9))
    assert "draws random numbers" in note
    with pytest.raises(InputError, match=r"no exact solution.*random numbers"):
        solve("pair", lambda *_: random.random())


def test_state_that_only_long_queues_change_is_found():
    urgent = set()

    def hysteresis(replica, queue):
        if queue.length >= 20:
            urgent.add(replica.file)
        elif queue.length <= 2:
            urgent.discard(replica.file)
        return -queue.length

    assert "keeps state" in run(MIXED, hysteresis)[1][0]


def test_a_trace_that_differs_from_its_function_is_not_used():
    result, (note,) = run(MIXED, lambda _, q: q.left if isinstance(q.left, float) else 0)
    assert result.costs == run(MIXED, lambda _, q: q.left)[0].costs
    assert "asks what type" in note


def test_an_index_from_a_table_ties_with_a_traced_one():
    def rule(replica, queue):
        return -queue.length / 7 if replica.file == "f1" or queue.age < 1e9 else 0

    trio = load_scenario("trio")
    assert run(trio, rule)[0].costs == run(trio, "max-weight")[0].costs


def test_a_forgotten_return_is_named(tmp_path):
    with pytest.warns(InputWarning, match="`index` has no `return`"):
        load_policy(written(tmp_path, "def index(replica, queue):\n    -queue.length\n"), ONE)


def test_each_replication_starts_a_file_afresh(tmp_path):
    text = "import random\nrng = random.Random(1)\ndef index(r, q):\n    return rng.random()\n"
    policy = load_policy(written(tmp_path, text), MIXED)
    assert run(MIXED, policy)[0].costs == run(MIXED, policy)[0].costs


def test_a_queue_that_declines_is_not_served():
    """Two requests are always left waiting, beneath an M/M/1 queue."""

    def patient(_, queue):
        return None if queue.length < 3 else 0

    result, _ = run(ONE, patient, 100_000)
    assert result.cost == pytest.approx(3, rel=0.03)
    assert result.requests_sent - result.requests_done == 2 * result.replications


def test_the_solver_says_what_a_policy_reads_beyond_lengths():
    with pytest.raises(InputError, match=r"no exact solution: oldest_first reads queue\.oldest"):
        solve("pair", EXAMPLES / "oldest_first.py")
    policies = [EXAMPLES / "c_mu.py", EXAMPLES / "oldest_first.py", RULES[0]]
    entries = compare("pair", policies, duration=2000).policies
    methods = {name: entry.method for name, entry in entries.items()}
    assert methods == {"c_mu": "exact", "oldest_first": "simulated", "<lambda>": "simulated"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def index(r, q)\n", r"mine\.py, line 1: SyntaxError"),
        ("\nimport nothing_such\n", r"mine\.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit\n", r"mine\.py, line 1: SystemExit$"),
        ("index = 3\n", r"mine\.py: it must define a function `index\(replica, queue\)`"),
        ("def index(r, q):\n  return -len(q)\n", "line 2: TypeError: .*has no len"),
        ("def index(r, q):\n  return q.rates.pop(r.server)\n", "line 2: AttributeError"),
        ("import beside\n", "cannot import those beside it"),
        ("def index(queue): return 1\n", "takes 1 positional argument but 2"),
        (
            "def index(r, q):\n  return q.lenght\n",
            r"line 2: AttributeError: .*did you mean 'length'",
        ),
        ("def index(r, q):\n  return '3'\n", "it returned '3', where a number or None"),
        ("def f(x):\n  return 1 / (x - 3)\nindex = lambda r, q: f(q.length)", "length 3.*line 2"),
        ("def index(r, q):\n  return q.left / (q.length - 2)\n", "length 2.*line 2: ZeroDivision"),
        ("import math\nindex = lambda r, q: math.log(1 - q.left)\n", "line 2: ValueError"),
    ],
)
def test_an_error_names_its_line(tmp_path, text, cause):
    written(tmp_path, "", "beside.py")
    with pytest.raises(InputError, match=cause):
        run(ONE, written(tmp_path, text))


def test_an_error_at_a_length_that_is_never_reached_is_none():
    requests = Listed([(0.0, 0, 1.0)])
    assert simulate(ONE, lambda _, q: 1 / (q.length - 2), workload=requests).mean_time == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_is_the_same_policy_however_it_was_saved(tmp_path, encoding):
    text = (EXAMPLES / "c_mu.py").read_text(encoding="utf-8")
    (tmp_path / "c_mu.py").write_text(text + "\n", encoding=encoding, newline="\r\n")
    saved, clean = (load_policy(folder / "c_mu.py", ONE) for folder in (tmp_path, EXAMPLES))
    assert saved.fingerprint == clean.fingerprint


def test_a_file_does_not_take_the_name_of_a_built_in_policy(tmp_path):
    assert load_policy(written(tmp_path, "index = min", "sized.py"), ONE).name == "sized.py"


def longest(_, length):
    return -length


def test_a_file_may_give_a_policy_from_an_index_of_the_length(tmp_path):
    text = (
        "from whittlecdn.evaluation import Policy\npolicy = Policy.from_index('m', lambda r, x: -x)"
    )
    policy = pickle.loads(pickle.dumps(load_policy(written(tmp_path, text), MIXED)))
    assert run(MIXED, policy)[0].costs == run(MIXED, "max-weight")[0].costs


@pytest.mark.slow
def test_policies_can_be_sent_to_a_process_pool(tmp_path):
    text = (
        "import functools\n@functools.cache\ndef f(x): return -x\nindex = lambda r, q: f(q.length)"
    )
    from_file = load_policy(written(tmp_path, text), MIXED)
    (tmp_path / "mine.py").unlink()
    policies = [from_file, Policy.from_index("longest", longest), Policy.from_function(_branching)]
    with ProcessPoolExecutor(1) as pool:
        there = list(pool.map(run, [MIXED] * 3, policies))
    assert there == [run(MIXED, policy) for policy in policies]
