"""Can any policy keep up? Only if every set of file types offers less than its servers can do."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from whittlecdn.scheduling.errors import InputError, listed
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.tables import Tables
from whittlecdn.scheduling.units import figure

# 0.1 + 0.2 against 0.3 is a load of exactly 1, whichever way the floats round.
BOUNDARY = 1 - 1e-12
_FLOW_REFINEMENTS = 3

_Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Bottleneck:
    """The set of file types that loads its servers most."""

    files: list[str]
    servers: list[str]
    work_rate: float
    capacity: float

    @property
    def load(self) -> float:
        return self.work_rate / self.capacity

    @property
    def stable(self) -> bool:
        return self.load < BOUNDARY

    def __str__(self) -> str:
        return (
            f"file types {{{listed(self.files)}}} offer {figure(self.work_rate, 6)} work per "
            f"second to servers {{{listed(self.servers)}}}, which can do "
            f"{figure(self.capacity, 6)} (load {self.load:.4g})"
        )


def bottleneck(scenario: Tables) -> Bottleneck:
    """Dinkelbach's iteration: each minimum cut yields a tighter set, until there is none."""
    network = Network.of(scenario)
    files = np.ones(len(scenario.files), dtype=np.bool_)
    while (load := _load(network, files)) > 0:
        tighter = _files_loaded_above(network, load * (1 + 1e-13))
        if not tighter.any() or _load(network, tighter) <= load:
            break
        files = tighter
    if load > 0:
        files &= network.work_rates > 0
    servers = _servers_of(network, files)
    return Bottleneck(
        files=[name for name, inside in zip(scenario.files, files, strict=True) if inside],
        servers=[name for name, inside in zip(scenario.servers, servers, strict=True) if inside],
        work_rate=float(network.work_rates[files].sum()),
        capacity=float(network.server_rates[servers].sum()),
    )


def require_stable(scenario: Tables) -> None:
    if not _fits_when_split_by_rate(Network.of(scenario)):
        tightest = bottleneck(scenario)
        if not tightest.stable:
            raise InputError(f"the scenario is overloaded: {tightest}")


def _fits_when_split_by_rate(network: Network) -> bool:
    """A sufficient test that spares most agents the import of scipy."""
    file_loads = network.work_rates / network.pooled_rates
    loads = np.bincount(network.replica_server, file_loads[network.replica_file])
    return bool(loads.max() < BOUNDARY)


def _servers_of(network: Network, files: _Mask) -> _Mask:
    servers = np.zeros(len(network.server_rates), dtype=np.bool_)
    servers[network.replica_server[files[network.replica_file]]] = True
    return servers


def _load(network: Network, files: _Mask) -> float:
    capacity = network.server_rates[_servers_of(network, files)].sum()
    return float(network.work_rates[files].sum() / capacity)


def _files_loaded_above(network: Network, load: float) -> _Mask:
    """The file types whose work cannot all flow to servers that run at `load`."""
    from scipy.sparse import csgraph, csr_array

    work = network.work_rates
    n_files, n_servers = len(work), len(network.server_rates)
    source, sink = n_files + n_servers, n_files + n_servers + 1
    tails = [np.full(n_files, source), network.replica_file, n_files + np.arange(n_servers)]
    heads = [np.arange(n_files), n_files + network.replica_server, np.full(n_servers, sink)]
    room = [work, np.full(len(network.replica_file), np.inf), load * network.server_rates]
    edges = (np.concatenate(tails).astype(np.int32), np.concatenate(heads).astype(np.int32))
    residual = csr_array((np.concatenate(room), edges), shape=(sink + 1, sink + 1))

    # scipy's flows are 32-bit, too coarse for a tiny file type beside a huge one, so each round
    # sends on, in finer units, what the rounding of the one before left behind.
    unsent = work.sum()
    for _ in range(_FLOW_REFINEMENTS):
        unit = unsent / 2**29
        whole = residual.copy()
        whole.data = np.clip(whole.data, 0, unsent) // unit
        flow = csgraph.maximum_flow(whole.astype(np.int32), source, sink).flow
        residual = residual - flow * unit
        unsent = unit * residual.nnz

    reached = csgraph.breadth_first_order(residual > unsent, source, return_predecessors=False)
    return np.isin(np.arange(n_files), reached)
