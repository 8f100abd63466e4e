"""Whether a user's index depends on its arguments alone, so that a table or a trace can stand in.

It is tried twice on made-up queues, in opposite orders. The first pass may fill a cache, and the
second must change nothing. That is no proof, but it finds the functions that draw random numbers,
remember earlier calls, or write down what they are given.
"""

import contextlib
import inspect
import io
import itertools
import pickle
import random
from collections.abc import Iterator

import numpy as np

from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.user_index import PolicyError, QueueState, UserIndex

_TRIALS, _LONGEST = 64, 256


def is_pure(index: UserIndex, scenario: Scenario) -> bool:
    trials = list(_trials(scenario))
    with contextlib.redirect_stdout(io.StringIO()):
        index = index.afresh()
    with contextlib.redirect_stdout(printed := io.StringIO()):
        values = [_value(index, *trial) for trial in trials]
        memory = _memory(index)
        return not printed.getvalue() and all(
            _value(index, *trial) == value and _memory(index) == memory
            for trial, value in zip(trials[::-1], values[::-1], strict=True)
        )


def _trials(scenario: Scenario) -> Iterator[tuple[Replica, QueueState]]:
    rng = random.Random(0)
    for file in itertools.islice(itertools.cycle(scenario.files), _TRIALS):
        replica = rng.choice(Replica.all_of(scenario, file))
        length, size = int(_LONGEST ** rng.random()), replica.file_type.mean_size
        left = rng.expovariate(1) * size
        oldest, age = (rng.expovariate(replica.own_rate) * size * length for _ in range(2))
        idle = {server: rng.random() for server in replica.rates}
        total = left + (length - 1) * size
        yield replica, QueueState(length, left, total, oldest, oldest + age, replica.rates, idle)


def _value(index: UserIndex, replica: Replica, queue: QueueState) -> float | None:
    """An error matters only if a real queue meets it."""
    with contextlib.suppress(PolicyError):
        return index(replica, queue)
    return None


def _memory(index: UserIndex) -> list[bytes]:
    """All that the function can reach and change, as far as that can be read."""
    reached = [inspect.unwrap(index.function), random.getstate(), np.random.get_state()]
    contents = []
    for value in reached:
        if inspect.isfunction(value):
            names = inspect.getclosurevars(value)
            used = [*names.nonlocals.values(), *names.globals.values()]
            used += [value.__defaults__, vars(value)]
            reached += [each for each in used if not any(each is seen for seen in reached)]
        else:
            with contextlib.suppress(Exception):
                contents.append(pickle.dumps(value))
    return contents
