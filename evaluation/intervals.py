"""Confidence intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def ci95(samples: ArrayLike) -> float | None:
    """The half-width of Student's interval for the mean of independent samples; None for one."""
    values = np.asarray(samples, dtype=np.float64)
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))
