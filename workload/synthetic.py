"""Open-loop Poisson arrivals, with the sizes and rate changes that the scenario asks for."""

import math
from collections.abc import Iterator

import numpy as np

from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.traffic import Sizes
from whittlecdn.workload.requests import Block

# Part of what a seed means: changing it changes every stream.
_BLOCK_LENGTH = 32_768
_MAX_PEAK_FACTOR = 10_000
_SMALLEST_SIZE = 1e-300


class Synthetic:
    """The workload that a scenario describes."""

    span = math.inf

    def __init__(self, scenario: Scenario, start: float = 0.0) -> None:
        """No request arrives before the scenario second `start`."""
        self._start = start
        network = Network.of(scenario)
        self._cycle = scenario.cycle
        self._mean_sizes = network.mean_sizes
        self.request_rate = scenario.total_arrival_rate()

        self._crowds = [
            (crowd, np.isin(list(scenario.files), crowd.files or list(scenario.files)))
            for crowd in scenario.crowds
        ]
        starts = np.array([0.0, *(crowd.start for crowd in scenario.crowds)])
        ends = np.array([crowd.end for crowd in scenario.crowds])
        files = np.arange(len(scenario.files))
        peaks = [self._crowd_factors(np.full(len(files), t), files) for t in [*starts, *ends]]
        self._peak_factors = np.max(peaks, axis=0) * (1 + (self._cycle.swing if self._cycle else 0))
        if self._peak_factors.max() > _MAX_PEAK_FACTOR:
            raise InputError(f"overlapping crowds multiply a rate by over {_MAX_PEAK_FACTOR:,}")
        self._peak_rates = network.arrival_rates * self._peak_factors

        laws = [file.sizes for file in scenario.files.values()]
        numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
        self._laws = list(numbers)
        self._law_of_file = np.array([numbers[law] for law in laws])

    def blocks(self, seed: int, replication: int = 0) -> Iterator[Block]:
        rng = np.random.default_rng([seed, replication])
        peak_rate = self._peak_rates.sum()
        now = self._start
        while peak_rate > 0:
            times = now + rng.exponential(1 / peak_rate, _BLOCK_LENGTH).cumsum()
            now = times[-1]
            # Shuffled counts cost the same per request however many file types there are.
            counts = rng.multinomial(_BLOCK_LENGTH, self._peak_rates / peak_rate)
            files = rng.permutation(np.repeat(np.arange(len(counts)), counts))
            if self._cycle or self._crowds:
                # Thinning: draw at the peak rate, and keep each in proportion to the rate then.
                drawn = rng.random(_BLOCK_LENGTH) * self._peak_factors[files]
                kept = drawn < self._cycle_factors(times) * self._crowd_factors(times, files)
                times, files = times[kept], files[kept]
            yield Block(times, files, self._sizes(rng, files))

    def _cycle_factors(self, times: Floats) -> Floats | float:
        if self._cycle is None:
            return 1.0
        return 1 + self._cycle.swing * np.sin(2 * np.pi * times / self._cycle.period)

    def _crowd_factors(self, times: Floats, files: Ints) -> Floats:
        factors = np.ones(len(times))
        for crowd, hits in self._crowds:
            during = (crowd.start <= times) & (times < crowd.start + crowd.duration)
            factors[during & hits[files]] *= crowd.factor
        return factors

    def _sizes(self, rng: np.random.Generator, files: Ints) -> Floats:
        if len(self._laws) == 1:
            sizes = _unit_sizes(rng, self._laws[0], len(files))
        else:
            sizes = np.empty(len(files))
            laws = self._law_of_file[files]
            for number in np.unique(laws):
                chosen = laws == number
                sizes[chosen] = _unit_sizes(rng, self._laws[number], int(chosen.sum()))
        return np.maximum(sizes * self._mean_sizes[files], _SMALLEST_SIZE)


def _unit_sizes(rng: np.random.Generator, law: Sizes, count: int) -> Floats:
    """Sizes with a mean of 1."""
    match law.distribution:
        case "exponential":
            return rng.standard_exponential(count)
        case "fixed":
            return np.ones(count)
        case "lognormal":
            return rng.lognormal(-(law.sigma**2) / 2, law.sigma, count)
        case "pareto":
            return (1 + rng.pareto(law.shape, count)) * (law.shape - 1) / law.shape
