"""The replaceable part of a queue that takes requests in and moves their work."""

from collections.abc import Mapping, Sequence

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.protocol.messages import Outcome, Request


class Transfer:
    """Spends the rates that servers grant, and records arrivals and departures in the ledger.

    Only a transfer whose requests come over MQTT needs the methods from `request` on.
    """

    wake_at: float = NEVER
    emptied_at: float | None = None
    """Set while it is empty, to return its grants. Not for real bytes: a server sees those stop."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger

    @property
    def ready(self) -> int:
        """The requests that can take service, which is the length that the queue bids for."""
        return self.ledger.length

    @property
    def work_left(self) -> float:
        """In the leader of those requests; zero if there is none. Only some policies need it."""
        raise NotImplementedError

    @property
    def total_left(self) -> float:
        """The work left in all of those requests. Only a user's own policy needs it."""
        raise NotImplementedError

    def sharing(self) -> dict[str, object]:
        """For the log: how its requests share the granted rates, if a fixed rule says that."""
        return {}

    def regrant(self, rates: Mapping[str, float], now: float) -> None:
        """From now on these servers give these rates, in work per scenario second."""
        raise NotImplementedError

    def request(self, request: Request, sender: str, now: float) -> None:
        pass

    def borrow(self, rate: float, seconds: float, now: float) -> float:
        """A server's `rate` was free for the last `seconds`. See `agents.lending`.

        Returns the scenario seconds of it that the leader used.
        """
        return 0.0

    def drain(self) -> None:
        """Take no more requests. Their senders repeat them to the queue's next owner."""

    def stand_down(self, now: float) -> None:
        """Another process has the queue's name, and gets the unanswered requests again."""

    def wake(self, now: float) -> None:
        pass

    def outcomes(self) -> Sequence[Outcome]:
        """The answers to send, each returned once."""
        return ()
