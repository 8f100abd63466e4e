"""The child process that makes one prediction for the monitor; see `forecaster`.

It reads its parent's pickled question, and prints as JSON the cost, null, or why it cannot tell.
"""

import json
import os
import pickle
import sys
from dataclasses import replace

from whittlecdn.broker.children import when_parent_ends
from whittlecdn.scheduling.bids import BidTable, Replica
from whittlecdn.scheduling.errors import InputError, RunError
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.scenario import Scenario

_NICENESS = 10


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


def main() -> None:
    question = pickle.load(sys.stdin.buffer)
    when_parent_ends(lambda: os._exit(0))
    if sys.platform != "win32":
        os.nice(_NICENESS)
    answer: float | str | None
    try:
        answer = cost_at_rates(*question)
    except ImportError as error:
        answer = f"this installation lacks {error.name}"
    except (InputError, RunError) as error:
        answer = str(error)
    print(json.dumps(answer))


if __name__ == "__main__":
    main()
