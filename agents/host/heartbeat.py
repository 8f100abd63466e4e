"""The heartbeats that this process sends: ordinary ones, introductions and the farewell."""

from collections.abc import Sequence
from dataclasses import dataclass

from whittlecdn.agents.agent import NEVER
from whittlecdn.protocol.messages import AgentId, Heartbeat, Role, Roster, Terms

BEATS_PER_LEASE = 4
EVERYONE = "*"
# However many newcomers ask at once, a process introduces itself at a bounded rate.
_LEAST_BEAT_GAP_S = 0.05


@dataclass(frozen=True)
class Identity:
    """What a process says of itself in every heartbeat."""

    incarnation: str
    label: str
    terms: Terms
    lease_s: float
    standby: bool = False


class HeartbeatSender:
    """Decides when the next heartbeat is due, and whether it must be an introduction."""

    def __init__(self, identity: Identity, agents: Sequence[AgentId], now: float) -> None:
        roles = {agent.role for agent in agents}
        self.role = roles.pop() if len(roles) == 1 else Role.MIXED
        self.beat_at = NEVER
        self.started_at = now
        self.hosts_queues_or_servers = bool(_roster(agents).agents)
        """False for a load generator or a monitor alone."""
        self._identity = identity
        self._roster = _roster(() if identity.standby else agents)
        self._is_draining = False
        self._connection = self._generation = 0
        self._last_beat_at = -NEVER
        self._asks_everyone = self._must_introduce = False

    def announce(
        self, identity: Identity, agents: Sequence[AgentId], is_draining: bool, now: float
    ) -> None:
        """Introduce ourselves again, if any of these has changed."""
        latest = identity, _roster(agents), is_draining
        if latest != (self._identity, self._roster, self._is_draining):
            # On new terms our agents may follow peers whose states they have never had.
            self._asks_everyone |= identity != self._identity
            self._identity, self._roster, self._is_draining = latest
            self._generation += 1
            self.introduce_soon(now)

    def next_connection(self) -> None:
        self._connection += 1

    def connected(self, now: float) -> None:
        self._asks_everyone = self._must_introduce = True
        self.beat_at = now

    def disconnected(self) -> None:
        self.beat_at = NEVER

    def introduce_soon(self, now: float) -> None:
        self._must_introduce = True
        self.send_soon(now)

    def send_soon(self, now: float) -> None:
        """Bring the next heartbeat forward, if we are connected."""
        if self.beat_at != NEVER:
            self.beat_at = min(self.beat_at, max(now, self._last_beat_at + _LEAST_BEAT_GAP_S))

    def send_now(self, now: float) -> None:
        """For a change whose moment matters, since it is being measured."""
        if self.beat_at != NEVER:
            self.beat_at = min(self.beat_at, now)

    def heartbeat(self, asks: list[str], dropped: int, clock_s: float, now: float) -> Heartbeat:
        """The one to send now. `asks` are the incarnations whose introduction we need."""
        beat = self._plain().model_copy(
            update={
                "uptime_s": now - self.started_at,
                "clock_s": clock_s,
                "dropped": dropped,
                "roster": self._roster if self._must_introduce else None,
                "asks": [EVERYONE] if self._asks_everyone else asks,
            }
        )
        self._asks_everyone = self._must_introduce = False
        self._last_beat_at = now
        self.beat_at = now + self._identity.lease_s / BEATS_PER_LEASE
        return beat

    def farewell(self) -> Heartbeat:
        return self._plain().model_copy(update={"leaving": True})

    def _plain(self) -> Heartbeat:
        me = self._identity
        return Heartbeat(
            label=me.label,
            terms=me.terms,
            lease_s=me.lease_s,
            connection=self._connection,
            generation=self._generation,
            standby=me.standby,
            draining=self._is_draining,
        )


def _roster(agents: Sequence[AgentId]) -> Roster:
    return Roster(
        queues=[agent.name for agent in agents if agent.role is Role.QUEUE],
        servers=[agent.name for agent in agents if agent.role is Role.SERVER],
    )
