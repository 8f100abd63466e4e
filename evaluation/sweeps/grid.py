"""The four things that a sweep varies, and the experiment at each combination of them."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.fields import Instant, Positive, positive, read_as
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.workload.requests import Block, Transformed, Workload, blocks_within
from whittlecdn.workload.synthetic import Synthetic

MAX_POINTS = 256
MOST_FACTOR = 1000
"""A load or a capacity is between this and its inverse."""

Values = float | str | Iterable[float | str] | None
"""One value, several, or a text that separates them with commas."""


class Setting(NamedTuple):
    """One point of a sweep. What is None stays as the experiment has it."""

    load: float | None = None
    """Of the servers as they are, before `capacity` changes them."""
    delay: float | None = None
    client_rate: float | None = None
    """Infinite for no limit."""
    capacity: float | None = None
    """A factor on every server's rate."""

    def applied_to(self, base: Experiment) -> Experiment:
        """The same window and seed, and so the same requests but for the load's scaling."""
        scenario, workload = base.scenario, base.workload
        if self.load is not None:
            if not (present := load_of(base)):
                reason = scenario.why_load_is_unknown or "it has no traffic"
                raise InputError(f"cannot vary the scenario's load, as {reason}")
            scenario = scenario.scaled(factor := self.load / present)
            workload = Synthetic(scenario) if _is_synthetic(base) else _resized(workload, factor)
        if (rate := self.client_rate) is not None:
            scenario = scenario.with_client_rate(rate if rate < math.inf else None)
        if self.capacity is not None:
            servers = {
                name: server.model_copy(update={"rate": server.rate * self.capacity})
                for name, server in scenario.servers.items()
            }
            scenario = scenario.replaced(servers=servers)
        delay = base.delay if self.delay is None else self.delay
        return replace(base, scenario=scenario, workload=workload, delay=delay)


@dataclass(frozen=True)
class Grid:
    """The values of each field of `Setting` that was given, in rising order."""

    values: dict[str, list[float]]

    @classmethod
    def of(cls, **given: Values) -> "Grid":
        grid = cls({name: _read(name, it) for name, it in given.items() if it is not None})
        if (points := math.prod(map(len, grid.values.values()))) > MAX_POINTS:
            raise InputError(f"that is {points:,} combinations, and the limit is {MAX_POINTS}")
        return grid

    @property
    def settings(self) -> list[Setting]:
        combinations = itertools.product(*self.values.values())
        return [Setting(**dict(zip(self.values, each, strict=True))) for each in combinations]

    @property
    def varied(self) -> list[str]:
        """Those with several values, from the one that has most."""
        several = (name for name, values in self.values.items() if values[1:])
        return sorted(several, key=lambda name: -len(self.values[name]))


def load_of(experiment: Experiment) -> float | None:
    """The scenario's load, or for a trace, that of its own requests over the duration."""
    scenario, window = experiment.scenario, experiment.window
    if _is_synthetic(experiment):
        return scenario.load
    work = np.zeros(len(scenario.files))
    for block in blocks_within(experiment.workload, window, experiment.seed):
        work += np.bincount(block.files, block.sizes, len(work))
    files = {
        name: file.model_copy(update={"arrival_rate": 1 / window.duration, "mean_size": total})
        for (name, file), total in zip(scenario.files.items(), work.tolist(), strict=True)
        if total
    }
    return bottleneck(scenario.replaced(files=files, crowds=())).load if files else 0.0


def _is_synthetic(experiment: Experiment) -> bool:
    return isinstance(experiment.workload, Synthetic)


def _resized(workload: Workload, factor: float) -> Workload:
    """A trace keeps its own timing, with every request larger or smaller."""

    def resize(block: Block) -> Block:
        return block._replace(sizes=block.sizes * factor)

    return Transformed(workload, resize)


def _factor(given: object, what: str) -> float:
    if not 1 / MOST_FACTOR <= (value := read_as(Positive, given, what)) <= MOST_FACTOR:
        raise InputError(f"{what}: must be from {1 / MOST_FACTOR} to {MOST_FACTOR}, not {value:g}")
    return value


def _client_rate(given: object, what: str) -> float:
    return math.inf if str(given).lower() in {"unlimited", "inf"} else positive(given, what)


_READERS: dict[str, Callable[[object, str], float]] = {
    "load": _factor,
    "delay": partial(read_as, Instant),
    "client_rate": _client_rate,
    "capacity": _factor,
}


def _read(name: str, given: Values) -> list[float]:
    what = f"the {name.replace('_', ' ')}"
    if isinstance(given, str):
        given = map(str.strip, given.split(","))
    items = (
        list(itertools.islice(given, MAX_POINTS + 1)) if isinstance(given, Iterable) else [given]
    )
    if not 1 <= len(items) <= MAX_POINTS:
        raise InputError(f"{what} needs from 1 to {MAX_POINTS} values")
    plain = (item.item() if isinstance(item, np.generic) else item for item in items)
    return sorted({_READERS[name](item, what) for item in plain})
