"""A scenario as arrays, for the code that computes on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.tables import Tables


@dataclass(frozen=True, eq=False)
class Network:
    """Rates and placement as arrays, in the scenario's order. Replicas go by file type."""

    server_rates: Floats
    arrival_rates: Floats
    mean_sizes: Floats
    client_rates: Floats
    """Infinite for a file type that has none."""
    replica_file: Ints
    replica_server: Ints

    @classmethod
    def of(cls, scenario: Tables) -> Self:
        files = scenario.files.values()
        number = {name: j for j, name in enumerate(scenario.servers)}
        return cls(
            server_rates=np.array([server.rate for server in scenario.servers.values()]),
            arrival_rates=np.array([file.arrival_rate for file in files]),
            mean_sizes=np.array([file.mean_size for file in files]),
            client_rates=np.array([file.client_rate or np.inf for file in files]),
            replica_file=np.repeat(np.arange(len(files)), [len(file.servers) for file in files]),
            replica_server=np.array([number[name] for file in files for name in file.servers]),
        )

    @property
    def work_rates(self) -> Floats:
        return self.arrival_rates * self.mean_sizes

    @property
    def pooled_rates(self) -> Floats:
        """By file type, the summed rate of its servers."""
        return np.bincount(self.replica_file, self.server_rates[self.replica_server]).astype(float)

    @property
    def top_speeds(self) -> Floats:
        """By file type, the speed of a download that has all its servers to itself."""
        return np.minimum(self.pooled_rates, self.client_rates)
