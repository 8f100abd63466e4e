"""Which arrival rates the model's prediction must be made for, to be fair to the measured cost.

The simplest rates that explain the arrivals are the best: a prediction near full load magnifies
any noise in them, and a new one takes seconds to compute.
"""

import math
from dataclasses import dataclass

import numpy as np

from whittlecdn.scheduling.arrays import Floats

_FEWEST_ARRIVALS = 20
# In standard deviations.
_TOLERANCE_OF_SCENARIO, _TOLERANCE_OF_ESTIMATE = 3.0, 2.0


@dataclass(frozen=True)
class Forecast:
    """The model's cost, to draw beside the measured one."""

    cost: float | None = None
    basis: str = "not computed yet"
    """What `cost` assumes, or why there is none, worded for people."""
    scenario_cost: float | None = None
    """At the scenario's own rates."""


def offered_rates(
    scenario_rates: Floats, former: Floats | None, arrivals: Floats, seconds: float
) -> Floats | None:
    """The first rates that fit the arrivals: the scenario's, `former`, scaled, or as measured.

    None if the arrivals are too few for the scenario's rates, and too few to estimate others from.
    """
    if _explain(scenario_rates * seconds, arrivals, _TOLERANCE_OF_SCENARIO):
        return scenario_rates
    if arrivals.sum() < _FEWEST_ARRIVALS:
        return None
    if former is not None and _explain(former * seconds, arrivals, _TOLERANCE_OF_ESTIMATE):
        return former
    if scenario_rates.any():
        in_proportion: Floats = scenario_rates * arrivals.sum() / scenario_rates.sum()
        if _explain(in_proportion, arrivals, _TOLERANCE_OF_SCENARIO):
            return in_proportion / seconds
    return arrivals / seconds


def _explain(expected: Floats, arrivals: Floats, tolerance: float) -> bool:
    # The largest of n deviations is about sqrt(2 ln n) by chance alone.
    by_chance = math.sqrt(2 * math.log(len(arrivals)))
    return bool(
        _deviation(expected.sum(), arrivals.sum()) < tolerance
        and _deviation(expected, arrivals) < tolerance + by_chance
    )


def _deviation(expected: Floats | float, counted: Floats | float) -> float:
    """The largest gap between the two, in standard deviations (by Anscombe's transform)."""
    return float(2 * np.abs(np.sqrt(counted + 3 / 8) - np.sqrt(expected + 3 / 8)).max())
