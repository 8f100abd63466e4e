"""The tables that the search by simulation can reach, each given by a vector of weights.

A replica's urgency is a weighted sum of traits that all replicas share, plus a curve of its own.
The shared weights learn from every queue at once, which makes hundreds of file types feasible.
"""

from dataclasses import dataclass

import numpy as np

from whittlecdn.evaluation.simulator.model import Model, bid_keys
from whittlecdn.evaluation.tuner.tables import tail_weights
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.bids import FINITE_TIER
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.tuned import tail_urgencies

_SHORTEST_TABLE, _LONGEST_TABLE = 12, 400


@dataclass(frozen=True, eq=False)
class Family:
    """Turns a vector of weights into tables of urgencies."""

    base: Floats
    """By replica and length, like each shared trait."""
    traits: Floats
    curves: Floats
    """The shapes, by length, that a replica's own curve is made of."""
    freedom: Floats
    """By replica: a rare file type's own curve gets little evidence, so it may move little."""
    files: Ints
    table_lengths: Ints
    weights: Floats

    @property
    def size(self) -> int:
        return len(self.traits) + (len(self.files) + int(self.files[-1]) + 1) * len(self.curves)

    def urgencies(self, point: Floats) -> Floats:
        shared, rest = np.split(point, [len(self.traits)])
        by_replica, by_file = np.split(rest.reshape(-1, len(self.curves)), [len(self.files)])
        own = (by_replica + by_file[self.files]) * self.freedom[:, None]
        total = self.base + np.einsum("t,trx->rx", shared, self.traits)
        total += np.einsum("rc,cx->rx", own, self.curves)
        rising: Floats = np.maximum.accumulate(total, axis=1)
        return rising - float(rising.max())

    def model(self, model: Model, point: Floats) -> Model:
        urgencies = self.urgencies(point)

        def bids(replicas: slice, upto: int) -> Ints:
            excess = np.arange(1.0, upto + 1) - self.table_lengths[replicas, None]
            table = urgencies[replicas].take(np.arange(upto), axis=1, mode="clip")
            tail = tail_urgencies(self.weights[replicas, None], excess.clip(0))
            return bid_keys(FINITE_TIER, -np.where(excess > 0, tail, table))

        return model.with_bids(bids)


def family_of(scenario: Scenario, mean_lengths: Floats) -> Family:
    network = Network.of(scenario)
    files, servers = network.replica_file, network.replica_server
    table_lengths = np.minimum(_SHORTEST_TABLE + 25 * mean_lengths, _LONGEST_TABLE).astype(np.int64)
    lengths = np.arange(1, table_lengths.max() + 1)
    steps = np.array([file.cost.increments(lengths - 1) for file in scenario.files.values()])
    log_worth = np.log(np.minimum(steps, 1e300) / network.mean_sizes[:, None])[files]

    own = network.server_rates[servers]
    pooled = np.bincount(files, own)[files]
    load = network.work_rates[files] / pooled
    server_loads = np.bincount(servers, load)[servers]
    # The load of the file type's other servers: how little help it can expect elsewhere.
    others = pooled - own
    elsewhere = (np.bincount(files, own * server_loads)[files] - own * server_loads) / np.where(
        others > 0, others, 1
    )
    facts = [
        log_worth[:, 0],
        np.log(network.mean_sizes[files]),
        np.log(own / pooled),
        load,
        np.log(load + 0.01 * load.mean()),
        np.where(others > 0, elsewhere, server_loads),
        others <= 0,
    ]
    scores = [(f - f.mean()) / f.std() for f in map(np.asarray, facts) if f.std() > 1e-9]
    curves = np.array([np.ones(len(lengths)), np.log(lengths / 2) / 2, lengths == 1])
    traits = [np.outer(score, curve) for score in scores for curve in curves]
    traits += [np.outer(np.ones(len(files)), curve) for curve in curves[1:]]
    share = network.arrival_rates / scenario.total_arrival_rate()
    return Family(
        base=log_worth + np.log(lengths) + np.log(own / pooled)[:, None],
        traits=np.array(traits) / 2,
        curves=curves,
        freedom=np.sqrt(np.minimum(10 * share, 1) / 2)[files],
        files=files,
        table_lengths=table_lengths[files],
        weights=tail_weights(scenario)[files],
    )
