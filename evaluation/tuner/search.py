"""Tuning by simulation: an evolution strategy with common random numbers.

A replica's urgency is a weighted sum of traits that all replicas share, plus a curve of its own.
Each trial runs two opposite perturbations of those weights on the same short stretch of requests,
so that most of the noise cancels, and steps towards the cheaper. The shared weights learn from
every queue at once, which is what makes hundreds of file types feasible.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.parallel import on_all_cores
from whittlecdn.evaluation.simulator.model import Model, bid_keys
from whittlecdn.evaluation.simulator.replication import Replication
from whittlecdn.evaluation.tuner.tables import tables_of, tail_weights
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.bids import FINITE_TIER
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.order import Order
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import bottleneck
from whittlecdn.scheduling.tuned import TunedTables, tail_urgencies
from whittlecdn.workload.requests import Block, Window, blocks_within
from whittlecdn.workload.synthetic import Synthetic

_TRIALS_PER_ROUND = 8
_PERTURBATION = 0.2
_TRAVEL = 0.5
"""How far noise alone would carry a weight over the whole search."""
_LARGEST_STEP = 0.03
_FEWEST_REQUESTS, _MOST_REQUESTS = 32_000, 1_000_000
_SHORTEST_TABLE, _LONGEST_TABLE = 12, 400
# Far above any replication that `simulate` runs, so that validation never sees these requests.
_FIRST_STREAM = 2**32


@dataclass(frozen=True, eq=False)
class _Family:
    """The tables that a vector of weights can stand for."""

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


def search_tables(
    scenario: Scenario,
    order: Order,
    seed: int,
    requests: float,
    deadline: float,
    progress: Progress,
) -> TunedTables:
    """Spend about `requests` simulated requests, or stop at the deadline."""
    steady = Scenario(servers=scenario.servers, files=scenario.files)
    workload = Synthetic(steady)
    # A queue at load ρ forgets its past in about 1/(1 − √ρ)² requests.
    settling = len(scenario.servers) / (1 - math.sqrt(bottleneck(scenario).load)) ** 2
    stretch = min(max(10 * settling, _FEWEST_REQUESTS), _MOST_REQUESTS)
    window = Window(stretch / workload.request_rate, 0)
    rounds = max(1, round(requests / (2 * stretch * _TRIALS_PER_ROUND)))
    step = min(_TRAVEL / math.sqrt(rounds * _TRIALS_PER_ROUND), _LARGEST_STEP)

    model = Model(steady, POLICIES["max-weight"], order)
    pilot = _run(model, list(blocks_within(workload, window, seed, _FIRST_STREAM)), timed=True)
    family = _family(steady, pilot.state.queues["total_time"] / window.duration)

    def trial(job: tuple[int, Floats, Floats]) -> float:
        stream, centre, direction = job
        blocks = list(blocks_within(workload, window, seed, _FIRST_STREAM + stream))
        ahead, behind = (
            _run(family.model(model, centre + sign * _PERTURBATION * direction), blocks)
            .accrued_costs(window.duration)
            .sum()
            for sign in (1, -1)
        )
        return float((behind - ahead) / (abs(behind) + abs(ahead)))

    rng = np.random.default_rng(seed)
    point = average = np.zeros(family.size)
    spread = 0.0
    for number in range(1, rounds + 1):
        directions = rng.standard_normal((_TRIALS_PER_ROUND, family.size))
        jobs = [(number * _TRIALS_PER_ROUND + k, point, d) for k, d in enumerate(directions)]
        gains = np.nan_to_num(list(on_all_cores(trial, jobs)))
        spread += (np.mean(gains**2) - spread) / min(number, 5)
        if spread:
            point = point + step * np.einsum("t,tw->w", gains / math.sqrt(spread), directions)
        # An average that favours recent rounds smooths away the last steps' noise.
        average = average + (point - average) * 5 / (number + 4)
        progress(number / rounds)
        if time.monotonic() > deadline:
            break
    rows = zip(family.urgencies(average), family.table_lengths, strict=True)
    return tables_of(scenario, (row[:length] for row, length in rows))


def _run(model: Model, blocks: list[Block], timed: bool = False) -> Replication:
    run = Replication(model, 0.0 if timed else math.inf)
    for block in blocks:
        if len(block.times):
            run.feed(block)
            run.run_until(block.times[-1])
    return run


def _family(scenario: Scenario, mean_lengths: Floats) -> _Family:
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
    share = network.arrival_rates / network.arrival_rates.sum()
    return _Family(
        base=log_worth + np.log(lengths) + np.log(own / pooled)[:, None],
        traits=np.array(traits) / 2,
        curves=curves,
        freedom=np.sqrt(np.minimum(10 * share, 1) / 2)[files],
        files=files,
        table_lengths=table_lengths[files],
        weights=tail_weights(scenario)[files],
    )
