"""Bids: an index in a form that keeps its order at any queue length.

The smallest bid wins. A built-in index λ < 0 is bid as −ln(−λ), which stays finite where λ
overflows.
"""

import math
import sys
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.scenario import Competition, FileType, Scenario

UNBOUNDED_TIER = 0
"""For queues whose index is not finite. They rank ahead of all others."""
FINITE_TIER = 1
PLAIN_TIER = 2
"""For a user's own index, which may have either sign and is bid as it is."""
FAILED_TIER = 3
"""For queues whose user's index has failed. They get the servers that no other queue wants."""
LEAST_WORK = 1e-30
"""Stands for the work left in a request that is just finishing, so that its bid is finite."""

# Indices that are equal on paper must tie, whatever floats made of them.
_DECIMALS, _PLAIN_DIGITS = 9, 12
_FIRST_TABLE_LENGTH = 32


class Bid(NamedTuple):
    """What a queue offers a server. Bids compare by tier and then by value; the smallest wins."""

    tier: int
    value: float

    @classmethod
    def plain(cls, index: float) -> Self:
        return cls(PLAIN_TIER, float(f"{index:.{_PLAIN_DIGITS}g}"))

    def per(self, work: float) -> Self:
        """The bid for this index divided by `work`."""
        return type(self)(self.tier, self.value + round(math.log(max(work, LEAST_WORK)), _DECIMALS))

    @property
    def as_index(self) -> float | None:
        """The index as people know it, or None where that is not a finite float."""
        if self.tier == PLAIN_TIER:
            return self.value
        if self.tier != FINITE_TIER or self.value < -700:
            return None
        return -math.exp(-self.value)

    @property
    def shown(self) -> float | str:
        """The index, or a short stand-in where it is no float."""
        if self.tier == PLAIN_TIER:
            return self.value
        if self.tier != FINITE_TIER:
            return "-inf" if self.tier == UNBOUNDED_TIER else "failed"
        return self.as_index or f"-e^{-self.value:.0f}"


def finite_log(values: Floats) -> Floats:
    """A user's cost function may overflow; a bid may not."""
    logs: Floats = np.log(np.minimum(values, sys.float_info.max))
    return logs


@dataclass(frozen=True)
class Replica:
    """One file type on one server, as its queue sees it: all that an index may depend on."""

    file: str
    server: str
    file_type: FileType
    own_rate: float
    others_rate: float
    """The summed rates of the file type's other live servers."""
    competition: Competition | None = None
    rates: Mapping[str, float] = field(default_factory=dict, compare=False)
    """Of each of the file type's live servers, this one included."""

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        file: str,
        server: str,
        live: Container[str] | None = None,
        speeds: Mapping[str, float] | None = None,
    ) -> Self:
        """`speeds` are measured ones, which replace the scenario's rates."""
        servers = scenario.files[file].servers
        with_it = None if live is None else [s for s in servers if s in live or s == server]
        return next(r for r in cls.all_of(scenario, file, with_it, speeds) if r.server == server)

    @classmethod
    def all_of(
        cls,
        scenario: Scenario,
        file: str,
        live: Container[str] | None = None,
        speeds: Mapping[str, float] | None = None,
    ) -> list[Self]:
        """One for each of the file type's live servers."""
        file_type, competition = scenario.files[file], scenario.competition
        rates = {
            server: speeds[server] if speeds else scenario.servers[server].rate
            for server in file_type.servers
            if live is None or server in live
        }
        others = (math.fsum([*rates.values(), -rate]) for rate in rates.values())
        return [
            cls(file, server, file_type, rate, others_rate, competition.get(server), rates)
            for (server, rate), others_rate in zip(rates.items(), others, strict=True)
        ]


class BidTable:
    """One replica's bids by queue length. It doubles on demand, so a lookup is amortised O(1)."""

    def __init__(self, tier: int, compute: Callable[[int], Floats]) -> None:
        """`compute(n)` gives the values at lengths 1 to n."""
        self.tier = tier
        self._compute = compute
        self._values: Floats = np.array([np.inf])

    def values(self, upto: int) -> Floats:
        """The values at lengths 0 to `upto`. It is infinite where the queue does not bid."""
        self._extend_to(upto)
        return self._values[: upto + 1]

    def bid(self, length: int) -> Bid:
        self._extend_to(length)
        return Bid(self.tier, self._values.item(length))

    def _extend_to(self, length: int) -> None:
        if length >= len(self._values):
            size = max(length, 2 * len(self._values), _FIRST_TABLE_LENGTH)
            values = self._compute(size)
            rounded = values if self.tier == PLAIN_TIER else values.round(_DECIMALS)
            self._values = np.concatenate([[np.inf], rounded])
