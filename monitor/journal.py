"""The latest events: of the cluster, of each agent, and the rare ones that traffic would bury."""

from collections import defaultdict, deque
from typing import NamedTuple

from whittlecdn.protocol.messages import AgentId, Role

MOST_EVENTS = 50
_MOST_EVENTS_OF_ALL_AGENTS = 100_000


class Event(NamedTuple):
    """A line of the page's event log."""

    at: float
    agent: AgentId
    text: str
    notable: bool


class _EventBuffer:
    """The latest events, and separately the latest notable ones."""

    def __init__(self, size: int) -> None:
        self.all = deque[Event](maxlen=size)
        self.notable = deque[Event](maxlen=size)

    def add(self, event: Event) -> None:
        self.all.append(event)
        if event.notable:
            self.notable.append(event)


class Journal:
    """Keeps a bounded number of events for the cluster, and for each agent."""

    def __init__(self, agent_count: int) -> None:
        each = min(max(_MOST_EVENTS_OF_ALL_AGENTS // agent_count, 1), MOST_EVENTS)
        self._of_cluster = _EventBuffer(MOST_EVENTS)
        self._by_agent = defaultdict[str, _EventBuffer](lambda: _EventBuffer(each))

    def add(self, at: float, agent: AgentId, text: str, *, notable: bool = False) -> None:
        event = Event(at, agent, text, notable)
        self._of_cluster.add(event)
        self._by_agent[str(agent)].add(event)

    def latest(self, agent: str = "", *, notable: bool = False) -> list[Event]:
        """Newest first. `agent` is named as in the logs, such as `server-s1`, or just `s1`."""
        buffer = self._of_cluster
        if agent:
            names = agent, str(AgentId(Role.QUEUE, agent)), str(AgentId(Role.SERVER, agent))
            buffer = next(filter(None, map(self._by_agent.get, names)), _EventBuffer(0))
        return list(reversed(buffer.notable if notable else buffer.all))
