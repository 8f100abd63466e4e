"""What the library's functions accept for a scenario, a policy, a trace and a progress bar."""

from collections.abc import Callable
from pathlib import Path

from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.policy_file import load_policy
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.scenario_file import load_scenario
from whittlecdn.scheduling.user_index import IndexFunction
from whittlecdn.workload.requests import Workload

ScenarioLike = Scenario | str | Path
PolicyLike = Policy | str | Path | IndexFunction
Progress = Callable[[float], None]
"""Called now and then, from any thread, with the fraction done."""


def as_scenario(given: ScenarioLike) -> Scenario:
    scenario = given if isinstance(given, Scenario) else load_scenario(given)
    scenario.require_rates("the model")
    return scenario


def as_policy(given: PolicyLike, scenario: Scenario) -> Policy:
    if callable(given):
        return Policy.from_function(given)
    return given if isinstance(given, Policy) else load_policy(given, scenario)


def load_trace(scenario: ScenarioLike, *logs: str | Path, **fields: str | int) -> Workload:
    """The requests in access logs. `fields` say what `--field` does, as in `size="bytes_out"`."""
    from whittlecdn.workload.logs.hints import Hints
    from whittlecdn.workload.logs.reader import Logs
    from whittlecdn.workload.trace import Trace

    if not logs:
        raise InputError("there is no log to replay")
    hints = Hints.parse(f"{name}={value}" for name, value in fields.items())
    return Trace(as_scenario(scenario), Logs(logs, hints))


def quietly(_: float) -> None:
    """The progress bar of those who want none."""


def stage(progress: Progress, start: float, end: float) -> Progress:
    """The progress of a step that fills the bar from `start` to `end`."""
    return lambda fraction: progress(start + (end - start) * fraction)
