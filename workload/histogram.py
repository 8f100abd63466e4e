"""Download times in bounded memory, whatever the length of the run."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

BUCKETS_PER_E_FOLD = 100
"""Bucket k holds the times in [e^(k/100), e^((k+1)/100)), so a quantile is good to 0.5%."""
QUANTILE_ERROR = 0.5 / BUCKETS_PER_E_FOLD
SHORTEST_TIME, LONGEST_TIME = 1e-9, 1e12


@dataclass
class Histogram:
    """Counts of times in logarithmic buckets, with their exact sum."""

    buckets: Counter[int] = field(default_factory=Counter)
    total: float = 0.0

    @classmethod
    def merged(cls, parts: Iterable["Histogram"]) -> "Histogram":
        whole = cls()
        for part in parts:
            whole.buckets.update(part.buckets)
            whole.total += part.total
        return whole

    def add(self, time: float) -> None:
        clamped = min(max(time, SHORTEST_TIME), LONGEST_TIME)
        self.buckets[math.floor(math.log(clamped) * BUCKETS_PER_E_FOLD)] += 1
        self.total += time

    @property
    def count(self) -> int:
        return self.buckets.total()

    @property
    def mean(self) -> float | None:
        return self.total / self.count if self.buckets else None

    def quantile(self, fraction: float) -> float | None:
        remaining = fraction * self.count
        for bucket in sorted(self.buckets):
            remaining -= self.buckets[bucket]
            if remaining <= 0:
                return math.exp((bucket + 0.5) / BUCKETS_PER_E_FOLD)
        return None
