"""A cost that no scheduler can beat on an experiment's requests.

Shortest-first keeps the fewest requests in a queue, at every moment. So a set of file types can do
no better than as one such queue, with all of their servers to itself. That bounds the cost of each
file type, and the summed length of any set.

Linear costs are such sums: with weights c₁ ≥ c₂ ≥ …, the cost is Σ (cₖ − cₖ₊₁) × the summed length
of the k dearest. So where pooling the dearest k gives a greater length than taking them one by one,
the excess is added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.cluster.hierarchy import DisjointSet

from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.evaluation.simulator.model import Model
from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.costs import Cost, PowerCost
from whittlecdn.scheduling.fields import LARGEST
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.order import Discipline, Order
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario import FileType, Scenario, Server
from whittlecdn.workload.requests import Block, Transformed

_MOST_LEVELS = 4
"""How many sets of dearest file types are tried. Each takes up to two simulations."""
_LEFT_OUT = -1

_Partition = frozenset[frozenset[int]]
"""Groups of file types, each given by its position in the scenario."""


class Bound(BaseModel):
    """What no scheduler can beat on those requests, even with a coordinator that knows all."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    cost: float
    mean_time: float | None = None
    """Only where the cost is in proportion to it: a whole trace, and one linear cost for all."""


def lower_bound(experiment: Experiment) -> Bound:
    files = list(experiment.scenario.files.values())
    network = Network.of(experiment.scenario)
    alone, requests = _costs(experiment, _apart(files), network.pooled_rates.tolist())
    if experiment.scenario.limits_clients:
        # Nor is any download faster than its client, however many servers it has.
        limited = _apart(files, network.top_speeds)
        alone = np.maximum(alone, _costs(experiment, limited, [LARGEST] * len(files))[0])

    weights = np.array([file.cost.slope or 0 for file in files])
    levels = _levels(weights)
    cost, excess = float(alone.sum()), 0.0
    for level, next_level in zip(levels, [*levels[1:], 0], strict=False):
        dearest = np.flatnonzero(weights >= level)
        one_by_one = (alone[dearest] / weights[dearest]).sum()
        # The excess of a smaller set holds for this one too, with the others taken one by one.
        for partition in _partitions(files, dearest.tolist()):
            excess = max(excess, _pooled_length(experiment, files, partition) - one_by_one)
        cost += (level - next_level) * excess

    window = experiment.window
    if window.to_the_end and not window.warmup and requests and weights.min() == weights.max() > 0:
        return Bound(cost=cost, mean_time=cost / weights[0] * window.duration / requests)
    return Bound(cost=cost)


def _levels(weights: Floats) -> list[float]:
    """The least weight of each set of dearest file types, the highest first."""
    distinct = np.unique(weights[weights > 0])
    chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_LEVELS)).round()
    return list(distinct[chosen.astype(int)][::-1])


def _partitions(files: Sequence[FileType], chosen: list[int]) -> set[_Partition]:
    """Those with the very same servers as one; and those connected through any server as one."""
    alike, connected = DisjointSet(chosen), DisjointSet(chosen)
    first_on_set: dict[frozenset[str], int] = {}
    first_on_server: dict[str, int] = {}
    for number in chosen:
        servers = files[number].servers
        alike.merge(number, first_on_set.setdefault(frozenset(servers), number))
        for server in servers:
            connected.merge(number, first_on_server.setdefault(server, number))
    merged = (sets for sets in (alike, connected) if sets.n_subsets < len(chosen))
    return {frozenset(map(frozenset, sets.subsets())) for sets in merged}


@dataclass(frozen=True)
class _PooledQueue:
    """File types that are served as one queue."""

    members: Sequence[int]
    cost: Cost
    client_rate: float | None = None


def _apart(files: Sequence[FileType], speeds: Floats | None = None) -> list[_PooledQueue]:
    return [
        _PooledQueue([number], file.cost, None if speeds is None else speeds.item(number))
        for number, file in enumerate(files)
    ]


def _pooled_length(
    experiment: Experiment, files: Sequence[FileType], partition: _Partition
) -> float:
    groups = [_PooledQueue(members, PowerCost()) for members in sorted(map(sorted, partition))]
    unions = ({s for number in group.members for s in files[number].servers} for group in groups)
    servers = experiment.scenario.servers
    rates = [sum(servers[name].rate for name in sorted(union)) for union in unions]
    return float(_costs(experiment, groups, rates)[0].sum())


def _costs(
    experiment: Experiment, groups: Sequence[_PooledQueue], rates: Sequence[float]
) -> tuple[Floats, float]:
    """Each group's cost on a server of its own with that rate, and the requests in one run."""
    group_of_file = np.full(len(experiment.scenario.files), _LEFT_OUT)
    servers, files = {}, {}
    for number, (group, rate) in enumerate(zip(groups, rates, strict=True)):
        group_of_file[list(group.members)] = number
        name = str(number)
        # Not validated, since the limits on what users write do not apply.
        servers[name] = Server.model_construct(rate=rate)
        files[name] = FileType.model_construct(
            servers=(name,), cost=group.cost, client_rate=group.client_rate
        )
    relaxed = Scenario.model_construct(servers=servers, files=files)
    # With one queue to a server, any policy that wastes nothing will do.
    model = Model(relaxed, POLICIES["max-weight"], Discipline(Order.SHORTEST, guard=0))

    def regroup(block: Block) -> Block:
        owners = group_of_file[block.files]
        kept = owners != _LEFT_OUT
        return Block(block.times[kept], owners[kept], block.sizes[kept])

    tally = replace(experiment, workload=Transformed(experiment.workload, regroup)).tally(model)
    return tally.costs / experiment.replications, tally.sent.sum() / experiment.replications
