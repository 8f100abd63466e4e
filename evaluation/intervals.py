"""Confidence intervals."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from whittlecdn.scheduling.arrays import Floats


def ci95(samples: ArrayLike) -> float | None:
    """The half-width of Student's interval for the mean of independent samples; None for one."""
    values = np.asarray(samples, dtype=np.float64)
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))


@dataclass(frozen=True)
class Moments:
    """Independent samples of an array, as sums, so that memory does not grow with their number."""

    count: int
    total: Floats
    squares: Floats

    @classmethod
    def of(cls, *samples: Floats) -> Self:
        return cls(len(samples), np.sum(samples, axis=0), np.square(samples).sum(axis=0))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.count + other.count, self.total + other.total, self.squares + other.squares
        )

    @property
    def mean(self) -> Floats:
        return self.total / self.count

    def standard_error(self, estimate: Floats) -> Floats:
        """Of an estimate from all the samples together. Not a number if there is only one."""
        if self.count < 2:
            return np.full_like(self.total, math.nan)
        deviations = self.squares - 2 * estimate * self.total + self.count * estimate**2
        return np.sqrt(np.maximum(deviations, 0) / (self.count * (self.count - 1)))

    def ci95(self, estimate: Floats) -> Floats:
        half_widths: Floats = stdtrit(self.count - 1, 0.975) * self.standard_error(estimate)
        return half_widths
