"""The latest events: of the cluster, of each agent, and the rare ones that traffic would bury."""

from collections import defaultdict, deque
from typing import NamedTuple

from whittlecdn.protocol.messages import AgentId

MOST_EVENTS = 50
_MOST_EVENTS_OF_ALL_AGENTS = 100_000


class Event(NamedTuple):
    at: float
    agent: AgentId
    text: str
    notable: bool


class Journal:
    def __init__(self, agent_count: int) -> None:
        each = min(max(_MOST_EVENTS_OF_ALL_AGENTS // agent_count, 1), MOST_EVENTS)
        self._all = deque[Event](maxlen=MOST_EVENTS)
        self._notable = deque[Event](maxlen=MOST_EVENTS)
        self._by_agent = defaultdict[str, deque[Event]](lambda: deque(maxlen=each))

    def add(self, at: float, agent: AgentId, text: str, *, notable: bool = False) -> None:
        event = Event(at, agent, text, notable)
        self._all.append(event)
        self._by_agent[str(agent)].append(event)
        if notable:
            self._notable.append(event)

    def latest(self, agent: str = "", *, notable: bool = False) -> list[Event]:
        """Newest first. `agent` is named as in the logs, such as `server-s1`."""
        pool = self._notable if notable else self._all
        events = self._by_agent.get(agent, deque()) if agent else pool
        return [event for event in reversed(events) if event.notable or not notable]
