"""Which agents send their state again after a heartbeat, in case a message was lost.

Except after an introduction their number is bounded, so repair costs a process the same however
many agents it hosts.
"""

import itertools
from collections import OrderedDict
from collections.abc import Sequence

from whittlecdn.agents.agent import Agent
from whittlecdn.protocol.messages import Heartbeat

_ACTIVE_PER_BEAT = 32
_ANY_PER_BEAT = 2
_BACKLOG_PER_BEAT = 250


class Repair:
    """Takes the agents in turn: the active ones often, and the idle ones slowly."""

    def __init__(self, agents: Sequence[Agent]) -> None:
        self._agents = agents
        self._active: OrderedDict[Agent, None] = OrderedDict()
        # Idle queues repeat too, so that a monitor which missed their counters catches up.
        self._everyone = itertools.cycle(agents)
        self._backlog = 0
        """How many agents have yet to send their state since the latest introduction."""
        self._last_round_s = 0.0

    def note(self, agent: Agent) -> None:
        """Call whenever the agent's state may have changed."""
        if agent.active:
            self._active[agent] = None
        else:
            self._active.pop(agent, None)

    def due(self, beat: Heartbeat, echo: Heartbeat | None) -> list[Agent]:
        """The agents to repeat after `beat`. `echo` is our latest heartbeat to have come back.

        A round waits for the one before it to get through, so that repair cannot swamp a broker
        that is already behind.
        """
        if not beat.roster and (echo is None or echo.uptime_s < self._last_round_s):
            return []
        self._last_round_s = beat.uptime_s
        return self._after_introduction() if beat.roster else self._after_heartbeat()

    def _after_introduction(self) -> list[Agent]:
        """All active agents now, and the idle over the next heartbeats, to spare the broker."""
        self._backlog = len(self._agents)
        return [*self._active, *self._next_of_everyone()]

    def _after_heartbeat(self) -> list[Agent]:
        active = list(itertools.islice(self._active, _ACTIVE_PER_BEAT))
        for agent in active:
            self._active.move_to_end(agent)
        return active + self._next_of_everyone()

    def _next_of_everyone(self) -> list[Agent]:
        taken = min(self._backlog, _BACKLOG_PER_BEAT)
        self._backlog -= taken
        return list(itertools.islice(self._everyone, max(taken, _ANY_PER_BEAT)))
