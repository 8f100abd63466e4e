from dataclasses import dataclass

import numpy as np

from whittlecdn.workload.requests import Block


@dataclass
class Listed:
    """A trace of (time, file type, size)."""

    requests: list
    span: float = 100.0
    request_rate: float = 1.0

    def blocks(self, seed, replication=0):
        yield Block(*map(np.array, zip(*self.requests, strict=True)))
