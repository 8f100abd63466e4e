"""Every policy, defined once and as data: a kind of rule, and its bids or weights.

Agents, the solver and the simulator each carry out the rules; none of them knows a policy by name.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import FINITE_TIER, Bid, BidTable, Replica
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.fingerprint import fingerprint_of
from whittlecdn.scheduling.index import whittle_bids
from whittlecdn.scheduling.scenario import FileType, Scenario
from whittlecdn.scheduling.sized import sized_bids, weighs_idle
from whittlecdn.scheduling.user_index import IndexFunction, OfLength, UserIndex


class Rule(Enum):
    """How a server divides its rate among the queues that want it."""

    SMALLEST_BID = auto()
    """A server gives its whole rate to the smallest bid; ties go to the earlier file type."""
    SPLIT = auto()
    """A server splits its rate in proportion to weights; see `shares`."""
    RANDOM = auto()
    """A server picks a file type anew whenever one of its queues changes length."""
    BALANCED_FAIR = auto()
    OPTIMAL = auto()
    LEAST_CONNECTIONS = auto()
    """No pooling: a request joins the replica with fewest, which shares its rate equally."""
    TWO_CHOICES = auto()
    """The same, among two replicas drawn at random."""


def _longest_queue(_: Replica) -> BidTable:
    return BidTable(FINITE_TIER, lambda upto: -np.log(np.arange(1.0, upto + 1)))


def _equally(_: FileType) -> float:
    return 1.0


def _by_arrival_rate(file_type: FileType) -> float:
    return file_type.arrival_rate


def _digest_of_source(function: Callable[..., object]) -> str:
    """Empty where Python has not kept the text, as at a prompt."""
    try:
        return fingerprint_of(inspect.getsource(function))
    except (OSError, TypeError):
        return ""


@dataclass(frozen=True)
class Policy:
    """A rule, and the bids or weights that it goes by."""

    name: str
    rule: Rule
    bids: Callable[[Replica], BidTable] = _longest_queue
    """Under any rule but `SMALLEST_BID`, a bid only says that the queue is waiting."""
    weight: Callable[[FileType], float] = _equally
    busy_only: bool = True
    """Whether `SPLIT` and `RANDOM` pass over empty queues, or waste rate on them."""
    fingerprint: str = ""
    """Tells apart policies of one name whose tables or code differ."""
    knows_sizes: bool = False
    """Whether a bid is divided by the work left in the queue's leader."""
    weighs_idle: Callable[[Replica], bool] | None = None
    """Where such a bid is also multiplied by the square of its factor from `weigh_shares`."""
    index: UserIndex | None = None
    """A user's function, which bids in place of the tables. They hold if it reads only lengths."""

    @classmethod
    def from_function(
        cls, index: IndexFunction, name: str | None = None, fingerprint: str | None = None
    ) -> Self:
        """The policy in which each server serves the smallest `index(replica, queue)`."""
        own = UserIndex(name or getattr(index, "__name__", "index"), index)
        fingerprint = fingerprint or _digest_of_source(index)
        return cls(own.name, Rule.SMALLEST_BID, own.table, fingerprint=fingerprint, index=own)

    @classmethod
    def from_index(cls, name: str, index: Callable[[Replica, int], float | None]) -> Self:
        """The same for `index(replica, length)`."""
        return cls.from_function(OfLength(index), name)

    def bid(self, table: BidTable, length: int, work_left: float) -> Bid:
        """From one of its tables, for a queue of that length whose leader has that work left."""
        return table.bid(length).per(work_left) if self.knows_sizes else table.bid(length)

    @property
    def reads_idle(self) -> bool:
        return bool(self.index or self.weighs_idle)

    def weighs(self, replica: Replica) -> bool:
        return self.weighs_idle is not None and self.weighs_idle(replica)

    @property
    def has_floor(self) -> bool:
        """Whether a server of real files needs `FLOOR` to keep its other queues moving."""
        return self.busy_only and self.rule in {Rule.SMALLEST_BID, Rule.RANDOM}

    @property
    def runs_live(self) -> bool:
        return self.rule in {Rule.SMALLEST_BID, Rule.SPLIT, Rule.RANDOM}

    def bid_tables(self, scenario: Scenario) -> list[BidTable]:
        """One for each replica, in the order of `Network`, with every server alive."""
        return [self.bids(r) for file in scenario.files for r in Replica.all_of(scenario, file)]

    def weights(self, scenario: Scenario) -> Floats:
        """One for each file type."""
        return np.array([self.weight(file) for file in scenario.files.values()])


def require_live(policy: Policy) -> None:
    if not policy.runs_live:
        raise InputError(
            f"the policy {policy.name} needs a coordinator and cannot run live; "
            "see `whittlecdn simulate`"
        )


def shares(weights: list[float]) -> list[float]:
    """The fractions of a server's rate under `SPLIT`. If no weight is above zero, equal ones."""
    total = sum(weights)
    return [weight / total if total else 1 / len(weights) for weight in weights]


POLICIES = {
    policy.name: policy
    for policy in (
        Policy("whittle", Rule.SMALLEST_BID, whittle_bids),
        Policy("sized", Rule.SMALLEST_BID, sized_bids, knows_sizes=True, weighs_idle=weighs_idle),
        Policy("max-weight", Rule.SMALLEST_BID, _longest_queue),
        Policy("uniform", Rule.SPLIT, busy_only=False),
        Policy("weighted", Rule.SPLIT, weight=_by_arrival_rate, busy_only=False),
        Policy("random", Rule.RANDOM, busy_only=False),
        Policy("uniform-busy", Rule.SPLIT),
        Policy("weighted-busy", Rule.SPLIT, weight=_by_arrival_rate),
        Policy("random-busy", Rule.RANDOM),
        Policy("balanced-fair", Rule.BALANCED_FAIR),
        Policy("optimal", Rule.OPTIMAL),
        Policy("least-conn", Rule.LEAST_CONNECTIONS),
        Policy("two-choices", Rule.TWO_CHOICES),
    )
}
