"""Who is alive, as one process sees it: peers, their leases, and the names that they own.

A process is its own peer too, and hears of its own agents through the broker like anyone else.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import LRUCache

from whittlecdn.agents.agent import NEVER
from whittlecdn.protocol.messages import MAX_ASKS, AgentId, Heartbeat, State, Terms

MAX_PEERS = MAX_ASKS

_Order = tuple[int, bool, int]
"""Connection, leaving, sequence number: a farewell outranks all else on its connection."""


class Source(NamedTuple):
    """Whose heartbeat it is. With the role in it, an ACL keeps one role from ending another."""

    role: str
    incarnation: str


@dataclass(slots=True)
class Peer:
    source: Source
    beat: Heartbeat
    order: _Order
    first_heard_at: float
    expires_at: float
    agrees: bool
    """One with other terms owns no name here."""
    agents: list[AgentId] | None = None
    """None until it has introduced itself."""
    introduced_seq: int = 0
    latest_seq: dict[tuple[str, AgentId], int] = field(default_factory=dict)
    disputed: bool = False

    @property
    def incarnation(self) -> str:
        return self.source.incarnation


class Change(NamedTuple):
    agent: AgentId
    peer: Peer
    alive: bool


class Membership:
    def __init__(self, terms: Terms) -> None:
        self.peers: dict[Source, Peer] = {}
        self.asks: dict[Source, None] = {}
        """The peers whose introduction is needed, as an ordered set."""
        self.wake_at = NEVER
        """No lease ends before this."""
        self._terms = terms
        self._claims: dict[AgentId, list[Peer]] = {}
        """The live peers that claim each name. The last, and newest, owns it."""
        self._gone = LRUCache[Source, _Order](MAX_PEERS)
        """Remembered so that a late heartbeat cannot raise the dead."""

    def hear(self, sender: Source, seq: int, beat: Heartbeat, now: float) -> list[Change] | None:
        """Take in a heartbeat; None if it is stale."""
        order = beat.connection, beat.leaving, seq
        peer = self.peers.get(sender)
        latest = peer.order if peer else self._gone.get(sender)
        if latest is not None and order <= latest:
            return None
        changes = []
        if peer and (beat.leaving or beat.connection != peer.beat.connection):
            changes = self._drop(peer)
            peer = None
        if beat.leaving:
            self._gone[sender] = order
            return changes
        if peer is None:
            if len(self.peers) >= MAX_PEERS:
                return None
            agrees = not self._terms.differences(beat.terms)
            peer = self.peers[sender] = Peer(sender, beat, order, now, now, agrees)
            self.asks[sender] = None
        peer.beat, peer.order, peer.expires_at = beat, order, now + beat.lease_s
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
        """Whether `state` is from its author's live owner, and newer than all that it has said."""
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
        del self.peers[peer.source]
        self.asks.pop(peer.source, None)
        self._gone[peer.source] = peer.order
        changes = []
        for agent in peer.agents if peer.agents and peer.agrees else ():
            was_owner = self.owner(agent) is peer
            rest = [claimant for claimant in self._claims.pop(agent) if claimant is not peer]
            if rest:
                self._claims[agent] = rest
            if was_owner:
                changes.append(Change(agent, peer, alive=False))
            if was_owner and rest:
                # We ignored this one while it was superseded, so we need its state again.
                changes.append(Change(agent, rest[-1], alive=True))
                self.asks[rest[-1].source] = None
        return changes
