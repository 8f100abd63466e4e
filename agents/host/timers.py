"""The agents of a process in order of when they want to wake."""

import heapq
import itertools

from whittlecdn.agents.agent import NEVER, Agent


class Timers:
    """A heap in which a superseded entry stays until it surfaces, or outnumbers the valid ones."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Agent]] = []
        self._armed: dict[Agent, float] = {}
        self._numbers = itertools.count()

    def arm(self, agent: Agent) -> None:
        """Follow the agent's `wake_at`."""
        if agent.wake_at == self._armed.get(agent, NEVER):
            return
        if agent.wake_at == NEVER:
            del self._armed[agent]
            return
        self._armed[agent] = agent.wake_at
        heapq.heappush(self._heap, (agent.wake_at, next(self._numbers), agent))
        if len(self._heap) > 2 * len(self._armed) + 64:
            self._heap = sorted((at, next(self._numbers), who) for who, at in self._armed.items())

    @property
    def earliest(self) -> float:
        heap = self._heap
        while heap and self._armed.get(heap[0][2]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else NEVER

    def pop(self) -> Agent:
        """The agent that `earliest` has just spoken of."""
        _, _, agent = heapq.heappop(self._heap)
        del self._armed[agent]
        return agent
