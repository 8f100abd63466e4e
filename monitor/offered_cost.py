"""The model's cost at the load that the monitor observes. It runs in a child process."""

from dataclasses import replace

from whittlecdn.scheduling.bids import BidTable, Replica
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.scenario import Scenario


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

    def bids(replica: Replica) -> BidTable:
        return policy.bids(replace(replica, file_type=scenario.files[replica.file]))

    return predicted_cost(offered, replace(policy, bids=bids, weight=lambda f: weights[id(f)]))
