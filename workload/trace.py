"""The requests of real access logs, replayed against a scenario."""

import math
import warnings
from array import array
from collections.abc import Collection, Iterator

import numpy as np

from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import InputError, InputWarning, listed, quoted
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.routing import Router
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.logs.reader import Logs
from whittlecdn.workload.requests import Block

MAX_REQUESTS = 50_000_000
MAX_PATHS = 10_000_000
MAX_PATH_CHARACTERS = 1_000_000_000
MAX_LOAD = 20
"""Past this the sizes and the servers' rates are surely in different units."""

_BLOCK_LENGTH = 32_768
_HOUR, _DAY = 3600, 86_400
_NO_FILE_TYPE = -1


class Trace:
    """A workload that holds 21 bytes for each request, and each distinct path once."""

    def __init__(self, scenario: Scenario, logs: Logs, only: Collection[str] = ()) -> None:
        """With `only`, it keeps the requests of those file types, at their times in the whole."""
        self._paths, path_numbers, times, sizes, sources = _gathered(logs)
        self._file_of_path = _file_types(scenario, self._paths)
        routed = self._file_of_path[path_numbers] != _NO_FILE_TYPE
        if not routed.all():
            example = quoted(self._paths[path_numbers[routed.argmin()]])
            fault = (
                f"{logs.name}: {(~routed).sum():,} of {len(routed):,} requests, such as {example}, "
                "match the paths of no file type"
            )
            if not routed.any():
                raise InputError(f"{fault}; make a scenario for this log with `whittlecdn fit`")
            warnings.warn(f"{fault}, and are left out", InputWarning, stacklevel=2)

        has_fractions = np.bincount(sources, times % 1) > 0
        # Path and size break ties, so that the order of the lines makes no difference.
        order = np.lexsort((sizes, path_numbers, times))
        order = order[routed[order]]
        start = math.floor(times[order[0]])
        self.span = math.floor(times[order[-1]] - start) + 1.0
        if only:
            is_wanted = np.isin(list(scenario.files), list(only))
            order = order[is_wanted[self._file_of_path[path_numbers[order]]]]
            if not len(order):
                raise InputError(f"{logs.name}: no request is for {listed(list(only))}")
        self._times = times[order] - start
        self._to_the_second = ~has_fractions[sources[order]]
        self._path_numbers = path_numbers[order].astype(np.int32)
        self._sizes = sizes[order]

        self.request_rate = len(order) / self.span
        self._check_scale(scenario, logs.name)
        self._check_times(logs.name)

    def __len__(self) -> int:
        return len(self._times)

    def blocks(self, seed: int, replication: int = 0) -> Iterator[Block]:
        for times, chosen in self._arrivals(seed, replication):
            files = self._file_of_path[self._path_numbers[chosen]]
            yield Block(times, files, self._sizes[chosen])

    def paths(self, seed: int, replication: int = 0) -> Iterator[str]:
        """The path of each request of `blocks`, in order: percent-decoded, without a query."""
        for _, chosen in self._arrivals(seed, replication):
            yield from map(self._paths.__getitem__, self._path_numbers[chosen].tolist())

    def numbered(self, seed: int, duration: float = math.inf) -> tuple[Ints, Floats]:
        """For each request of `blocks` within `duration`, a number for its path, and its size."""
        order = np.concatenate([at[times < duration] for times, at in self._arrivals(seed, 0)])
        return self._path_numbers[order], self._sizes[order]

    def _arrivals(self, seed: int, replication: int) -> Iterator[tuple[Floats, Ints]]:
        """Block by block, the times once spread within their second, and whose they are."""
        rng = np.random.default_rng([seed, replication])
        start = 0
        while start < len(self):
            # A block ends with a second, since spreading reorders the requests within one.
            next_second = math.floor(self._times[min(start + _BLOCK_LENGTH, len(self)) - 1]) + 1
            end = int(self._times.searchsorted(next_second))
            times = (
                self._times[start:end] + rng.random(end - start) * self._to_the_second[start:end]
            )
            order = np.argsort(times, kind="stable")
            yield np.minimum(times[order], math.nextafter(next_second, 0)), start + order
            start = end

    def _check_scale(self, scenario: Scenario, name: str) -> None:
        network = Network.of(scenario)
        files = self._file_of_path[self._path_numbers]
        work = np.bincount(files, self._sizes, minlength=len(scenario.files))
        needed = max(work.sum() / network.server_rates.sum(), (work / network.pooled_rates).max())
        if needed <= self.span:
            return
        fault = (
            f"{name}: the scenario's servers need at least {needed:,.0f} s to send the "
            f"{work.sum():,.0f} bytes that the log asks for in {self.span:,.0f} s"
        )
        if needed > max(MAX_LOAD * self.span, _HOUR):
            raise InputError(
                f"{fault}. Give their rates in bytes per second, or make a scenario for this log "
                "with `whittlecdn fit`"
            )
        warnings.warn(f"{fault}, so queues will grow", InputWarning, stacklevel=3)

    def _check_times(self, name: str) -> None:
        gap = np.diff(self._times).max(initial=0)
        if gap > max(_DAY, self.span / 2):
            message = f"{name}: no request for {gap / _DAY:,.1f} days; is a time stamp wrong?"
            warnings.warn(message, InputWarning, stacklevel=3)
        if len(self) > 100 and not (self._times % 60).any():
            message = f"{name}: the stamps have no seconds, so each minute arrives as one burst"
            warnings.warn(message, InputWarning, stacklevel=3)


def _gathered(logs: Logs) -> tuple[list[str], Ints, Floats, Floats, Ints]:
    """The distinct paths, sorted; and each request's path among them, time, size and file."""
    numbers: dict[str, int] = {}
    characters = 0
    path_numbers, sources, times, sizes = array("i"), array("i"), array("d"), array("d")
    for batch in logs.batches():
        for path in set(batch.paths).difference(numbers):
            numbers[path] = len(numbers)
            characters += len(path)
        path_numbers.extend(map(numbers.__getitem__, batch.paths))
        sources.extend([batch.source] * len(batch.paths))
        times.frombytes(batch.times.tobytes())
        sizes.frombytes(batch.sizes.tobytes())
        for what, count, limit in (
            ("requests", len(times), MAX_REQUESTS),
            ("distinct paths", len(numbers), MAX_PATHS),
            ("characters of distinct paths", characters, MAX_PATH_CHARACTERS),
        ):
            if count > limit:
                raise InputError(
                    f"{logs.name}: a replay holds at most {limit:,} {what}; replay part of the log"
                )
    paths = sorted(numbers)
    ranks = np.argsort([numbers[path] for path in paths])
    return paths, ranks[path_numbers], np.asarray(times), np.asarray(sizes), np.asarray(sources)


def _file_types(scenario: Scenario, paths: list[str]) -> Ints:
    patterns = {name: file.paths for name, file in scenario.files.items()}
    router = Router(patterns if any(patterns.values()) else dict.fromkeys(patterns, ("/*",)))
    positions = {None: _NO_FILE_TYPE} | {name: at for at, name in enumerate(patterns)}
    return np.array([positions[router.file_type(path)] for path in paths], dtype=np.int64)
