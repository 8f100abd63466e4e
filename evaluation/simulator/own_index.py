"""A user's index in the simulator, by the quickest of three ways that gives its value.

A table holds it at each length at which it reads no more than that. Elsewhere a traced program
computes it. Where that gives NaN, the compiled loop calls back into Python. It also does so for a
run's first events, and for good if the program is then found to differ from the function.
"""

import contextlib
import ctypes
import functools
import math
import threading
import warnings
from collections.abc import Set

import numpy as np

from whittlecdn.evaluation.purity import is_pure
from whittlecdn.evaluation.simulator.state import FIELDS, INSTRUCTION, Array, Record, Register
from whittlecdn.evaluation.simulator.tracing import Tracer
from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import PLAIN_TIER, BidTable, Replica
from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.user_index import QueueState, UserIndex

_CALLS_TO_CHECK, _CALLS_WORTH_A_NOTE = 200, 1_000


class OwnIndex:
    """What all replications share: the tables, and the programs end to end."""

    def __init__(self, index: UserIndex, scenario: Scenario, registers: Register) -> None:
        self.scenario, self.registers = scenario, registers
        self._index, self._is_pure = index, is_pure(index, scenario)
        self._tracer = Tracer(index, registers)
        self._instructions: list[tuple[int, ...]] = []
        self._programs: dict[tuple[str, Set[str]], tuple[int, int]] = {}
        self._is_noted = threading.Lock()

    def table(self, replica: Replica) -> BidTable:
        """NaN at the lengths that are not enough."""

        def at_length(length: int) -> float:
            with contextlib.suppress(InputError):
                return self._index.at_length(replica, length) if self._is_pure else math.nan
            return math.nan

        return BidTable(PLAIN_TIER, lambda upto: np.array(list(map(at_length, range(1, upto + 1)))))

    def trace(self, file: str, live: Set[str]) -> None:
        """Make the program of that file type on those servers. Without one, Python is asked."""
        if self._is_pure and live and (file, live) not in self._programs:
            first, servers = len(self._instructions), self.scenario.files[file].servers
            replicas = Replica.all_of(self.scenario, file, live)
            self._instructions += self._tracer.program(servers, replicas)
            self._programs[file, live] = first, len(self._instructions)

    def program(self, file: str, live: Set[str]) -> tuple[int, int]:
        """Where it starts and ends among the `instructions`."""
        return self._programs.get((file, live), (0, 0))

    @functools.cached_property
    def instructions(self) -> Array:
        return np.array(self._instructions, INSTRUCTION)

    def first_values(self) -> Floats:
        return np.array(self._tracer.values)

    def for_one_run(self) -> UserIndex:
        return self._index if self._is_pure else self._index.afresh()

    def note_slowness(self, *, differs: bool) -> None:
        if self._is_noted.acquire(blocking=False):
            reason = "it reads more than lengths only when queues are long"
            if not self._is_pure:
                reason = "it keeps state, prints or draws random numbers"
            elif differs:
                reason = "it asks what type the queue's numbers have, or the like"
            elif self._programs:
                reason = self._tracer.obstacle
            warnings.warn(
                f"the policy {self._index.name} runs in Python at every event, which is much "
                f"slower than plain arithmetic: {reason}",
                InputWarning,
                stacklevel=2,
            )


class Callback:
    """The function that one replication's compiled loop calls for the indices that it lacks."""

    def __init__(self, own: OwnIndex, run: Record, values: Floats) -> None:
        self.error: BaseException | None = None
        """No exception can pass through compiled code, so the loop stops and leaves it here."""
        self._own, self._index, self._values = own, own.for_one_run(), values
        self._files = list(own.scenario.files)
        self._replicas: dict[int, list[tuple[int, Replica]]] = {}
        self._down: Set[str] = frozenset()
        self._run, self._calls, self._differs = run, 0, False
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(self._answer)

    @property
    def address(self) -> int:
        return ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def go_without(self, down: Set[str]) -> None:
        self._down, self._replicas = down, {}

    def _answer(self, file: int) -> bool:
        try:
            self._fill_in(self._replicas.get(file) or self._lay_out(file))
            self._calls += 1
            if self._calls == _CALLS_TO_CHECK:
                self._run["checks_trace"] = self._differs
            elif self._calls == _CALLS_WORTH_A_NOTE:
                self._own.note_slowness(differs=self._differs)
        except BaseException as error:
            self.error = error
        return self.error is None

    def _fill_in(self, replicas: list[tuple[int, Replica]]) -> None:
        registers = self._own.registers
        known = self._values[: registers.end].tolist()
        idle = {replica.server: known[registers.idle + place] for place, replica in replicas}
        length, left, total_left, oldest, time = known[:FIELDS]
        queue = QueueState(int(length), left, total_left, oldest, time, replicas[0][1].rates, idle)
        for place, replica in replicas:
            traced, value = known[registers.indices + place], self._index(replica, queue)
            if not math.isclose(traced, value):
                self._values[registers.indices + place] = value
                self._differs |= not math.isnan(traced)

    def _lay_out(self, file: int) -> list[tuple[int, Replica]]:
        scenario, name = self._own.scenario, self._files[file]
        servers = scenario.files[name].servers
        replicas = Replica.all_of(scenario, name, set(servers) - self._down)
        self._replicas[file] = [(servers.index(replica.server), replica) for replica in replicas]
        return self._replicas[file]
