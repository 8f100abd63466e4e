"""What an agent is: a state machine without I/O.

Its host feeds it messages, timers and news of its peers, each with the time, and then asks what
it has to say. Because state is put into words only when asked for, a busy or slow connection
coalesces superseded messages without any queue of them.

`now` is in seconds of the process's own monotonic clock. No agent reads a clock, and no message
carries a time that another agent compares with its own.
"""

import math
from collections.abc import Iterable, Sequence

from structlog.typing import FilteringBoundLogger

from whittlecdn.protocol.messages import AgentId, Message, Terms

Log = FilteringBoundLogger
NEVER = math.inf


class Agent:
    """Every input does nothing unless a subclass says otherwise."""

    wake_at: float = NEVER
    """When the agent next wants `wake`. The host reads it after every call."""

    def __init__(
        self,
        identity: AgentId,
        log: Log,
        listens: Iterable[tuple[type[Message], str]],
        watches: Iterable[AgentId],
    ) -> None:
        """`listens` gives the kinds and subjects to receive; `watches` the peers to hear of."""
        self.identity = identity
        self.log = log.bind(agent=str(identity))
        self.listens = list(listens)
        self.watches = list(watches)

    def receive(self, message: Message, sender: str, now: float) -> None:
        """A `State` is delivered only if it is fresh and its author is alive."""

    def peer_up(self, peer: AgentId, terms: Terms, now: float) -> None:
        """The peer is alive, and knows nothing of us until we tell it."""

    def peer_down(self, peer: AgentId, now: float) -> None:
        """All that the peer has said is void."""

    def wake(self, now: float) -> None:
        """`now` is the `wake_at` asked for, even if the process is late."""

    def speak(self, now: float) -> Sequence[Message]:
        return ()

    def repeat(self) -> None:
        """Say the current state again, in case it was lost."""

    @property
    def active(self) -> bool:
        """Whether its state differs from the idle one that a peer assumes when told nothing."""
        return False

    def counters(self) -> dict[str, int]:
        """Added up over the process for its status line."""
        return {}
