"""What an agent is: a state machine without I/O.

Its host passes it messages, timer expiries and changes in its peers, each with the time, and then
calls `speak` to collect its outgoing messages. An agent builds those from its current state only
when asked. So if the connection is slow, several changes merge into one message and nothing queues.

`now` is in seconds on the process's own monotonic clock. No agent reads a clock, and messages
carry only durations, so no two hosts' clocks are compared.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from structlog.typing import FilteringBoundLogger

from whittlecdn.protocol.messages import MAX_CLOCK_S, AgentId, Message, Terms
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.scenario import Scenario

Log = FilteringBoundLogger
NEVER = math.inf


@dataclass(slots=True)
class ClusterClock:
    """The seconds since a cluster's first process started, so that its queues have one time.

    Every heartbeat gives its sender's reading, and a process that is behind catches up.
    """

    started_at: float

    def read(self, now: float) -> float:
        return min(now - self.started_at, MAX_CLOCK_S)

    def catch_up(self, reading_s: float, now: float) -> None:
        self.started_at = min(self.started_at, now - reading_s)


class Agent:
    """The base of queues, servers, load generators and monitors. Its handlers do nothing."""

    wake_at: float = NEVER
    """When the agent next wants `wake`. The host reads it after every call."""
    cluster_clock = ClusterClock(0.0)
    """The host puts its own here."""

    def __init__(
        self,
        identity: AgentId,
        log: Log,
        listens: Iterable[tuple[type[Message], str]] = (),
        watches: Iterable[AgentId] = (),
    ) -> None:
        """It gets the kinds and subjects in `listens`, and is told of the peers in `watches`."""
        self.identity = identity
        self.log = log.bind(agent=str(identity))
        self.listens = list(listens)
        self.watches = list(watches)

    def receive(self, message: Message, sender: str, now: float) -> None:
        """Handle a message. The host has dropped any `State` that is stale or from a dead peer."""

    def peer_up(self, peer: AgentId, terms: Terms, now: float) -> None:
        """A watched peer has appeared. It has none of our state, so we must send that again."""

    def peer_down(self, peer: AgentId, now: float) -> None:
        """A watched peer is gone. Forget the bids or grants that it sent."""

    def expects_down(self, peer: AgentId, now: float) -> bool:
        """Whether a watched peer is meant to be gone, so that its loss is worth no warning."""
        return False

    def peer_revised(self, peer: AgentId, terms: Terms, now: float) -> None:
        """A watched peer has moved to other terms. What it sent under the former ones is void."""
        self.peer_down(peer, now)
        self.peer_up(peer, terms, now)

    def revise(self, scenario: Scenario, policy: Policy | None, now: float) -> None:
        """Go on under a changed scenario: update `listens` and `watches`, and forget former peers.

        The host then calls `peer_up` for the live peers that are newly watched.
        """

    def drain(self) -> None:
        """Take no more requests, since the process is stopping."""

    def stand_down(self, now: float) -> None:
        """The host no longer runs this agent, though it may do so again later."""

    def wake(self, now: float) -> None:
        """The timer has expired. `now` is the `wake_at` asked for, even if the process is late."""

    def speak(self, now: float) -> Sequence[Message]:
        """The messages to publish now."""
        return ()

    def repeat(self) -> None:
        """Have the next `speak` send the current state again, in case it was lost."""

    @property
    def active(self) -> bool:
        """Whether it has requests or grants. Peers assume that a silent agent has none."""
        return False

    @property
    def is_finishing_work(self) -> bool:
        """Whether it has requests that it can get done, and that a drain should wait for."""
        return False

    def counters(self) -> dict[str, int]:
        """Figures for the status line, which sums them over the agents of the process."""
        return {}
