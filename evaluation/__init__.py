"""Exact solver, simulator, tuner, comparison and reports.

The names in `__all__` are the public Python API (docs/evaluation.md). Each is imported on first
use, so that importing this package loads neither numba nor scipy.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from whittlecdn.evaluation.comparison import Comparison, compare
    from whittlecdn.evaluation.inputs import load_trace
    from whittlecdn.evaluation.simulation import Simulation, simulate
    from whittlecdn.evaluation.solution import Solution, solve
    from whittlecdn.evaluation.sweeping import Sweep, sweep
    from whittlecdn.evaluation.tuning import Tuning, tune
    from whittlecdn.scheduling.errors import InputError, RunError
    from whittlecdn.scheduling.policies import Policy
    from whittlecdn.scheduling.scenario import Scenario
    from whittlecdn.scheduling.scenario_file import load_scenario

__all__ = [
    "Comparison",
    "InputError",
    "Policy",
    "RunError",
    "Scenario",
    "Simulation",
    "Solution",
    "Sweep",
    "Tuning",
    "compare",
    "load_scenario",
    "load_trace",
    "simulate",
    "solve",
    "sweep",
    "tune",
]

_HOMES = {
    "Comparison": "evaluation.comparison",
    "InputError": "scheduling.errors",
    "Policy": "scheduling.policies",
    "RunError": "scheduling.errors",
    "Scenario": "scheduling.scenario",
    "Simulation": "evaluation.simulation",
    "Solution": "evaluation.solution",
    "Sweep": "evaluation.sweeping",
    "Tuning": "evaluation.tuning",
    "compare": "evaluation.comparison",
    "load_scenario": "scheduling.scenario_file",
    "load_trace": "evaluation.inputs",
    "simulate": "evaluation.simulation",
    "solve": "evaluation.solution",
    "sweep": "evaluation.sweeping",
    "tune": "evaluation.tuning",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"whittlecdn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
