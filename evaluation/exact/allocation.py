"""What each server does in each state of the queues."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from whittlecdn.evaluation.exact.chain import Evaluation
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.csv_text import csv_text
from whittlecdn.scheduling.errors import InputError, unknown
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.storage import write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Its arrays have an axis for each file type, in the scenario's order, indexed by length."""

    _scenario: Scenario
    _rates: dict[tuple[str, str], Floats]
    probability: Floats
    """The fraction of the time that is spent in each state."""

    @classmethod
    def of(cls, evaluation: Evaluation, upto: Ints) -> Self:
        scenario, shown = evaluation.chain.scenario, tuple(map(slice, upto + 1))
        replicas = [(s, name) for name, file in scenario.files.items() for s in file.servers]
        rates = (plan[shown].copy() for plan in evaluation.plan)
        return cls(scenario, dict(zip(replicas, rates, strict=True)), evaluation.law[shown].copy())

    def rate(self, server: str, file: str) -> Floats:
        """The work per second that the server gives to the file type, in each state."""
        if server not in self._scenario.servers:
            raise InputError(unknown("server", str(server), self._scenario.servers))
        if file not in self._scenario.files:
            raise InputError(unknown("file type", str(file), self._scenario.files))
        return self._rates.get((server, file), np.zeros_like(self.probability))

    def save_csv(self, path: str | Path) -> None:
        """One row for each state and replica."""
        write_atomically(Path(path), csv_text(self._rows()))

    def _rows(self) -> Iterator[list[object]]:
        lengths = [f"length_{file}" for file in self._scenario.files]
        yield [*lengths, "probability", "server", "file", "rate"]
        for state, probability in np.ndenumerate(self.probability):
            shared = *state, f"{probability:.6g}"
            for replica, rates in self._rates.items():
                yield [*shared, *replica, rates.item(state)]
