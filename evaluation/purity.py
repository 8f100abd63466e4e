"""Whether a user's index depends on its arguments alone, so that a table or a trace can stand in.

It is tried twice on made-up queues, in opposite orders. That cannot prove it, but it finds those
that draw random numbers, remember earlier calls, or write down what they are given.
"""

import contextlib
import inspect
import itertools
import pickle
import random
from collections.abc import Iterator

import numpy as np

from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.user_index import PolicyError, QueueState, UserIndex

_TRIALS, _LONGEST = 64, 8


def is_pure(index: UserIndex, scenario: Scenario) -> bool:
    index, trials = index.afresh(), list(_trials(scenario))
    forwards = [_value(index, *trial) for trial in trials], _memory(index)
    backwards = [_value(index, *trial) for trial in reversed(trials)][::-1], _memory(index)
    return forwards == backwards


def _trials(scenario: Scenario) -> Iterator[tuple[Replica, QueueState]]:
    rng = random.Random(0)
    for file in itertools.islice(itertools.cycle(scenario.files), _TRIALS):
        replica = rng.choice(Replica.all_of(scenario, file))
        length, size = rng.randint(1, _LONGEST), replica.file_type.mean_size
        left, oldest, age = (rng.expovariate(1) * size for _ in range(3))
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
    reached: list[object] = [inspect.unwrap(index.function)]
    contents = []
    for value in reached:
        if inspect.isfunction(value):
            names = inspect.getclosurevars(value)
            used = [*names.nonlocals.values(), *names.globals.values(), value.__defaults__]
            reached += [each for each in used if not any(each is seen for seen in reached)]
            continue
        state = random.getstate() if value is random else value
        with contextlib.suppress(Exception):
            contents.append(pickle.dumps(np.random.get_state() if value is np else state))
    return contents
