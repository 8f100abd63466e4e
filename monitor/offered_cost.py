"""The model's cost at the load that the monitor observes. It runs in a child process."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.scenario import Scenario

T = TypeVar("T")


def cost_at_rates(scenario: Scenario, policy: Policy, rates: list[float]) -> float | None:
    """The cost at `rates`. Bids and weights still use the scenario's rates, as live agents do."""
    from whittlecdn.evaluation.prediction import predicted_cost

    if rates == [file.arrival_rate for file in scenario.files.values()]:
        return predicted_cost(scenario, policy)
    files = {
        name: file.model_copy(update={"arrival_rate": rate})
        for (name, file), rate in zip(scenario.files.items(), rates, strict=True)
    }
    offered = Scenario(servers=scenario.servers, files=files)
    weights = {
        id(file): policy.weight(scenario.files[name]) for name, file in offered.files.items()
    }

    def as_stated(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function, updated=())
        def wrapper(replica: Replica, *others: object) -> T:
            return function(replace(replica, file_type=scenario.files[replica.file]), *others)

        return wrapper

    index = policy.index and replace(policy.index, function=as_stated(policy.index.function))
    stated = replace(policy, bids=as_stated(policy.bids), index=index)
    return predicted_cost(offered, replace(stated, weight=lambda file: weights[id(file)]))
