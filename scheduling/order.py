"""How a queue shares its rate among its own requests."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from whittlecdn.scheduling.errors import InputError, unknown

REAL_GUARD = 0.25
"""The default for real downloads. It leaves each well over a fifth of an equal share."""
FLOOR = 0.25
"""The fraction of a server of real files that goes to all its waiting queues, whatever they bid.

They share it in proportion to their `first_cost`, and the queue that the policy chose has the rest.
"""


class Order(StrEnum):
    """Which of a queue's requests is its *leader*, the one that gets most of its rate."""

    FIFO = "fifo"
    """The oldest request leads."""
    SHORTEST = "shortest"
    """The request with the least work left leads, pre-emptively."""

    @property
    def guard(self) -> float:
        """The default `Discipline.guard` for synthetic requests, which no person waits for."""
        return 0.05 if self is Order.SHORTEST else 0.0


@dataclass(frozen=True)
class Discipline:
    """An order, and how far it is softened so that no request starves."""

    order: Order = Order.FIFO
    guard: float = 0.0
    """The fraction of the queue's rate that all its requests share equally.

    The leader takes the rest. Since it still gains on all others, only it can finish or be
    displaced. That would not hold under `fifo`, which starves no one and so has no guard.
    """

    def __post_init__(self) -> None:
        if not 0 <= self.guard <= 1:
            raise InputError(f"the guard must be between 0 and 1, not {self.guard:g}")
        if self.guard and self.order is Order.FIFO:
            raise InputError(
                f"a guard ({self.guard:g}) applies only to the order shortest, not fifo"
            )

    @classmethod
    def of(cls, order: Order | str | None, guard: float | None, *, real: bool) -> Self:
        """Fill in what the user left out. `real`: the requests are a trace, or for real files.

        Real sizes are heavy-tailed, so under `fifo` one large download would hold up many small
        ones. Synthetic traffic keeps `fifo`, which the paper and the exact solver assume.
        """
        if order is None:
            order = Order.SHORTEST if real or guard is not None else Order.FIFO
        if order not in list(Order):
            raise InputError(unknown("order", str(order), map(str, Order)))
        order = Order(order)
        if guard is None:
            guard = REAL_GUARD if real and order is Order.SHORTEST else order.guard
        return cls(order, guard)

    def __str__(self) -> str:
        return f"{self.order}, guard {self.guard:g}" if self.guard else self.order
