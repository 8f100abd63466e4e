"""A load generator's record of each of its requests."""

import math

import numpy as np

from whittlecdn.workload.records import RECORD, Records


class Recorder:
    """Keeps rows in memory, since writing text during a run would make the generator late."""

    def __init__(self, files: list[str]) -> None:
        self._positions = {file: position for position, file in enumerate(files)}
        self._rows = np.empty(1024, RECORD)
        self._count = 0

    def sent(self, file: str, size: float, arrival: float) -> None:
        """Requests are numbered from 0, in the order of these calls."""
        if self._count == len(self._rows):
            self._rows = np.resize(self._rows, 2 * self._count)
        position = self._positions.setdefault(file, len(self._positions))
        self._rows[self._count] = position, size, arrival, math.nan, False
        self._count += 1

    def done(self, request: int, time: float, size: float | None = None) -> None:
        row = self._rows[request]
        row["departure"] = row["arrival"] + time
        if size is not None:
            row["size"] = size

    def refused(self, request: int) -> None:
        self._rows[request]["refused"] = True

    def records(self, warmup: float) -> Records:
        return Records(list(self._positions), warmup, [self._rows[: self._count].copy()])
