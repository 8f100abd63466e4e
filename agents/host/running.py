"""The agents that a process is running: it calls their handlers, and collects their messages."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

from whittlecdn.agents.agent import Agent, ClusterClock
from whittlecdn.agents.host.membership import Change, Membership, Transition
from whittlecdn.agents.host.repair import Repair
from whittlecdn.agents.host.timers import Timers
from whittlecdn.protocol.messages import AgentId, Cut, Grant, Heartbeat, Index, Message, Request
from whittlecdn.protocol.topics import ANY, Topics


class RunningAgents:
    """The set changes on a reload, and when a standby takes over or stands down."""

    def __init__(self, topics: Topics, clock: ClusterClock) -> None:
        self.by_name: dict[AgentId, Agent] = {}
        self.listeners: dict[str, list[Agent]] = {}
        """By topic."""
        self.timers = Timers()
        self._topics, self._clock = topics, clock
        self._watchers: dict[AgentId, dict[Agent, None]] = {}
        """By the peer that they watch, each as an ordered set."""
        self._dirty: dict[Agent, None] = {}
        """The agents that may have messages to send, as an ordered set."""
        self._repair = Repair([])

    def replace(self, agents: list[Agent], membership: Membership, now: float) -> None:
        """Run these from now on. Each hears of the live peers that it did not watch before."""
        former, self.by_name = self.by_name, {agent.identity: agent for agent in agents}
        for name, agent in former.items():
            if name not in self.by_name:
                agent.stand_down(now)
                self.timers.disarm(agent)
                self._dirty.pop(agent, None)
        watched, self._watchers, self.listeners = self._watchers, {}, {}
        self._repair = Repair(agents)
        for agent in agents:
            agent.cluster_clock = self._clock
            for kind, subject in agent.listens:
                self.listeners.setdefault(self._topics.about(kind, subject), []).append(agent)
            for name in agent.watches:
                self._watchers.setdefault(name, {})[agent] = None
                if agent not in watched.get(name, ()) and (owner := membership.owner(name)):
                    agent.peer_up(name, owner.beat.terms, now)
            self.touch(agent)

    def touch(self, agent: Agent) -> None:
        if agent.identity in self.by_name:
            self._dirty[agent] = None
            self.timers.arm(agent)

    def notify(self, changes: list[Change], now: float) -> list[Change]:
        """Returns those that concern any agent."""
        watched = [change for change in changes if change.agent in self._watchers]
        for name, peer, transition in watched:
            for agent in self._watchers[name]:
                match transition:
                    case Transition.UP:
                        agent.peer_up(name, peer.beat.terms, now)
                    case Transition.DOWN:
                        agent.peer_down(name, now)
                    case Transition.REVISED:
                        agent.peer_revised(name, peer.beat.terms, now)
                self.touch(agent)
        return watched

    def all_expect_down(self, peer: AgentId, now: float) -> bool:
        return all(agent.expects_down(peer, now) for agent in self._watchers[peer])

    def repeat_after(self, beat: Heartbeat, echo: Heartbeat | None) -> None:
        for agent in self._repair.due(beat, echo):
            agent.repeat()
            self.touch(agent)

    def speak(self, now: float) -> Iterator[tuple[str, list[Message]]]:
        """The messages to publish now, with their topics, in order."""
        cuts: defaultdict[str, list[Message]] = defaultdict(list)
        others: defaultdict[str, list[Message]] = defaultdict(list)
        for agent in self._dirty:
            for message in agent.speak(now):
                # A server's lowered grants go out before its raised ones, so that its queues
                # are never granted more than its rate between them.
                batches = cuts if isinstance(message, Cut) else others
                batches[self._topics.about(type(message), message.subject)].append(message)
            self.timers.arm(agent)
            self._repair.note(agent)
        self._dirty.clear()
        return itertools.chain(cuts.items(), others.items())


def subscriptions(agents: Iterable[Agent], topics: Topics, wildcard_from: float) -> list[str]:
    """One wildcard stands for `wildcard_from` file types or more."""
    subjects: defaultdict[type[Message], dict[str, None]] = defaultdict(dict)
    for agent in agents:
        for kind, subject in agent.listens:
            subjects[kind][subject] = None
    filters = [topics.heartbeat(ANY, ANY)]
    for kind, wanted in subjects.items():
        every_file = kind in {Index, Grant, Request} and len(wanted) >= wildcard_from
        filters += [topics.about(kind, subject) for subject in ([ANY] if every_file else wanted)]
    return filters
