"""Costs that need no chain: static splits, and balanced fairness."""

import math

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.costs import Cost
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.policies import Policy, shares
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import BOUNDARY

MOST_FAIR_FILE_TYPES = 20
_MOST_TERMS = 2**25


def static_loads(scenario: Scenario, policy: Policy) -> Floats:
    """Under a split that ignores the queues, each is an M/M/1 queue with this load."""
    rates = dict.fromkeys(scenario.files, 0.0)
    for server, files in scenario.stored_on.items():
        weights = [policy.weight(scenario.files[file]) for file in files]
        for file, share in zip(files, shares(weights), strict=True):
            rates[file] += share * scenario.servers[server].rate
    work = Network.of(scenario).work_rates
    with np.errstate(divide="ignore"):
        return np.divide(work, list(rates.values()), out=np.zeros_like(work), where=work > 0)


def geometric_cost(cost: Cost, load: float) -> float:
    """E f(X) for the length X of an M/M/1 queue; infinite if that has no finite mean."""
    if load >= BOUNDARY:
        return math.inf
    if cost.slope is not None:
        return cost.slope * load / (1 - load)
    total, summed = 0.0, 0
    while summed < _MOST_TERMS:
        lengths = np.arange(summed, 2 * summed + 64)
        with np.errstate(invalid="ignore"):
            terms = (1 - load) * load**lengths * cost.values(lengths)
        total += float(terms.sum())
        summed += len(lengths)
        if not math.isfinite(total):
            return math.inf
        if abs(terms[-1]) <= 1e-12 * (1 - load) * abs(total):
            return total
    raise RunError(f"a queue's load of {load:.9f} is too near 1 to sum its cost")


def set_capacities(network: Network) -> Floats:
    """For each set of file types, as a bit mask, the summed rate of the servers that store any."""
    stored = np.zeros(len(network.server_rates), np.int64)
    np.bitwise_or.at(stored, network.replica_server, 1 << network.replica_file)
    sets = np.arange(2 ** len(network.arrival_rates))
    capacities = np.zeros(len(sets))
    for files in np.unique(stored):
        capacities += network.server_rates[stored == files].sum() * (sets & files > 0)
    return capacities


def fair_mean_lengths(network: Network) -> Floats:
    """Under balanced fairness, by the recursion over sets of busy file types (Shah and de Veciana).

    With ρ the offered work and μ(A) the capacity of a set, P(exactly A is busy) is proportional to
    G(A) = Σ_{i∈A} ρ_i · G(A − i) / (μ(A) − ρ(A)), and E X_i = ρ_i · ∂ ln ΣG / ∂ρ_i. One pass up the
    sets gives G, and one pass down gives every derivative.
    """
    work = network.work_rates
    slack = set_capacities(network)
    sets = np.arange(len(slack))
    for file, rate in enumerate(work):
        slack -= rate * (sets >> file & 1)
    sizes = np.bitwise_count(sets)
    levels = [sets[sizes == size] for size in range(1, len(work) + 1)]

    busy = np.zeros(len(sets))
    busy[0] = 1
    for level in levels:
        for file, rate in enumerate(work):
            holding = level[level >> file & 1 == 1]
            busy[holding] += rate * busy[holding ^ 1 << file] / slack[holding]

    influence = np.ones(len(sets))  # ∂ΣG / ∂G(A)
    derivatives = np.zeros(len(work))
    for level in reversed(levels):
        for file, rate in enumerate(work):
            holding = level[level >> file & 1 == 1]
            passed, rest = influence[holding] / slack[holding], holding ^ 1 << file
            influence[rest] += rate * passed
            derivatives[file] += passed @ (busy[rest] + busy[holding])
    lengths: Floats = work * derivatives / busy.sum()
    return lengths
