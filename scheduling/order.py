"""The order in which a queue serves its own requests."""

from enum import StrEnum


class Order(StrEnum):
    """Which of a queue's requests is its *leader*, the one that gets most of its rate."""

    FIFO = "fifo"
    """The oldest request leads."""
    SHORTEST = "shortest"
    """The request with the least work left leads, pre-emptively."""

    @property
    def guard(self) -> float:
        """The fraction of the queue's rate that all its requests share equally.

        The leader takes the rest. So under `shortest` no download starves or falls silent, and
        since the leader still gains on all others, only it can finish or be displaced.
        """
        return 0.05 if self is Order.SHORTEST else 0.0


def default_order(*, trace: bool = False, real_files: bool = False) -> Order:
    """The order for a user who names none.

    Real sizes are heavy-tailed, so one large download would hold up many small ones under `fifo`.
    Synthetic traffic keeps `fifo`, which the paper and the exact solver assume.
    """
    return Order.SHORTEST if trace or real_files else Order.FIFO
