"""From arrays of urgencies to the tables of a tuned policy."""

from collections.abc import Iterable

import numpy as np

from whittlecdn.evaluation.simulator.model import policy_bids
from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.tuned import MAX_TABLE_LENGTH, TunedFileType, TunedTables

_DECIMALS = 4


def tail_weights(scenario: Scenario) -> Floats:
    """By file type: the cost of its first request per unit of work, relative to the lowest."""
    first = np.zeros(1, np.int64)
    weights = np.array([f.cost.increments(first)[0] / f.mean_size for f in scenario.files.values()])
    relative: Floats = np.minimum(weights / weights.min(), 1e9).round(_DECIMALS)
    return relative


def tables_of(scenario: Scenario, urgencies: Iterable[Floats], weights: Floats) -> TunedTables:
    """`urgencies` has, for each replica in the order of `Network`, those at lengths 1, 2, …"""
    rows = (tuple(row[:MAX_TABLE_LENGTH].round(_DECIMALS).tolist()) for row in urgencies)
    return TunedTables(
        servers={name: server.rate for name, server in scenario.servers.items()},
        files={
            name: TunedFileType(weight=weight, urgency={s: next(rows) for s in file.servers})
            for (name, file), weight in zip(scenario.files.items(), weights.tolist(), strict=True)
        },
    )


def imitation(scenario: Scenario, policy: Policy, length: int) -> TunedTables:
    """Tables that choose as `policy` does up to `length`, and as `max-weight` does past it."""
    bids = policy_bids(scenario, policy)(slice(None), length)
    ranks = np.unique(bids).searchsorted(bids)
    return tables_of(scenario, -ranks * 10.0**-_DECIMALS, np.ones(len(scenario.files)))
