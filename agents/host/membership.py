"""Which processes are alive as this one sees it, and which agent names each owns.

The package's docstring has the states that a peer goes through, and the reasons for them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import LRUCache

from whittlecdn.agents.agent import NEVER
from whittlecdn.protocol.messages import MAX_ASKS, AgentId, Heartbeat, State, Terms

MAX_PEERS = MAX_ASKS

_Position = tuple[int, bool, int]
"""Orders a process's heartbeats: by connection, then leaving, then sequence number.

A last will is written before the connection's other heartbeats, yet must count as the last.
"""


class ProcessId(NamedTuple):
    """Identifies a process.

    The role comes from the topic, which the broker's ACL checks. So a client of one role cannot
    forge the last will of another.
    """

    role: str
    incarnation: str


@dataclass(slots=True)
class Peer:
    """A process whose lease is running. Our own process is one too."""

    id: ProcessId
    beat: Heartbeat
    position: _Position
    first_heard_at: float
    expires_at: float
    agrees: bool
    """Whether it runs on our terms. If not, we ignore its agents."""
    agents: list[AgentId] | None = None
    """None until it has introduced itself."""
    introduced_seq: int = 0
    """States numbered before its introduction are stale."""
    latest_seq: dict[tuple[str, AgentId], int] = field(default_factory=dict)
    """Of the latest state accepted, by file type and author."""
    checked_for_conflict: bool = False

    @property
    def incarnation(self) -> str:
        return self.id.incarnation


class Change(NamedTuple):
    """An agent has appeared in a peer, or has gone from it."""

    agent: AgentId
    peer: Peer
    alive: bool


class Membership:
    """The table of live peers. Heartbeats and the time go in, and changes come out."""

    def __init__(self, terms: Terms) -> None:
        self.peers: dict[ProcessId, Peer] = {}
        self.asks: dict[ProcessId, None] = {}
        """The peers whose introduction is needed, as an ordered set."""
        self.wake_at = NEVER
        """No lease ends before this."""
        self._terms = terms
        self._claims: dict[AgentId, list[Peer]] = {}
        """The live peers that claim each name. The last to introduce itself to us owns it."""
        self._tombstones = LRUCache[ProcessId, _Position](MAX_PEERS)
        """The last heartbeat of each peer that is gone, so that a delayed one cannot revive it."""

    def update(
        self, sender: ProcessId, seq: int, beat: Heartbeat, now: float
    ) -> list[Change] | None:
        """Apply a heartbeat. Returns None if it is stale, or the table is full."""
        position = beat.connection, beat.leaving, seq
        peer = self.peers.get(sender)
        latest = peer.position if peer else self._tombstones.get(sender)
        if latest is not None and position <= latest:
            return None
        changes = []
        if peer and (beat.leaving or beat.connection != peer.beat.connection):
            changes = self._drop(peer)
            peer = None
        if beat.leaving:
            self._tombstones[sender] = position
            return changes
        if peer is None:
            if len(self.peers) >= MAX_PEERS:
                return None
            agrees = not self._terms.differences(beat.terms)
            peer = self.peers[sender] = Peer(sender, beat, position, now, now, agrees)
            self.asks[sender] = None
        peer.beat, peer.position, peer.expires_at = beat, position, now + beat.lease_s
        self.wake_at = min(self.wake_at, peer.expires_at)
        if beat.roster is not None:
            self.asks.pop(sender, None)
            if peer.agents is None:
                changes += self._introduce(peer, list(dict.fromkeys(beat.roster.agents)), seq)
        return changes

    def expire(self, now: float) -> list[Change]:
        """Drop the peers whose lease has ended by `now`."""
        expired = [peer for peer in self.peers.values() if peer.expires_at <= now]
        changes = [change for peer in expired for change in self._drop(peer)]
        self.wake_at = min((peer.expires_at for peer in self.peers.values()), default=NEVER)
        return changes

    def owner(self, agent: AgentId) -> Peer | None:
        claims = self._claims.get(agent)
        return claims[-1] if claims else None

    def accept(self, state: State, sender: str, seq: int) -> bool:
        """Whether `state` comes from the process that owns its author, and is the newest so far."""
        author = state.author
        peer = self.owner(author)
        if peer is None or peer.incarnation != sender:
            return False
        key = state.file, author
        if seq <= peer.latest_seq.get(key, peer.introduced_seq):
            return False
        peer.latest_seq[key] = seq
        return True

    def _introduce(self, peer: Peer, agents: list[AgentId], seq: int) -> list[Change]:
        peer.agents, peer.introduced_seq = agents, seq
        changes = []
        for agent in agents if peer.agrees else ():
            if superseded := self.owner(agent):
                changes.append(Change(agent, superseded, alive=False))
            self._claims.setdefault(agent, []).append(peer)
            changes.append(Change(agent, peer, alive=True))
        return changes

    def _drop(self, peer: Peer) -> list[Change]:
        del self.peers[peer.id]
        self.asks.pop(peer.id, None)
        self._tombstones[peer.id] = peer.position
        changes = []
        for agent in peer.agents if peer.agents and peer.agrees else ():
            was_owner = self.owner(agent) is peer
            rest = [claimant for claimant in self._claims.pop(agent) if claimant is not peer]
            if rest:
                self._claims[agent] = rest
            if was_owner:
                changes.append(Change(agent, peer, alive=False))
            if was_owner and rest:
                # The name returns to an earlier claimant. We ignored its states meanwhile, so we
                # ask it to introduce itself again.
                changes.append(Change(agent, rest[-1], alive=True))
                self.asks[rest[-1].id] = None
        return changes
