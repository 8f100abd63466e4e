"""When the modelled servers of a process are down, as load generators have asked."""

from collections.abc import Container
from typing import NamedTuple

from whittlecdn.agents.agent import NEVER
from whittlecdn.protocol.messages import OUTAGE_LEASE_S, AgentId, OutageNotice, Role
from whittlecdn.scheduling.scenario import MAX_OUTAGES

MAX_NOTICES = 4 * MAX_OUTAGES


class _Noticed(NamedTuple):
    """An outage on our own clock."""

    server: AgentId
    start: float
    end: float
    expires_at: float


class Downtime:
    """Keeps each outage for as long as its notice is repeated, so none outlives its generator."""

    def __init__(self) -> None:
        self.servers: set[AgentId] = set()
        """Those that are down."""
        self.wake_at = NEVER
        self._outages: dict[tuple[str, int], _Noticed] = {}

    def note(
        self, notice: OutageNotice, sender: str, hosted: Container[AgentId], now: float
    ) -> None:
        server, key = AgentId(Role.SERVER, notice.server), (sender, notice.id)
        start, end = now + notice.starts_in_s, now + notice.ends_in_s
        if known := self._outages.get(key):
            # The copy that was delayed least is the truest, and a later one undoes nothing.
            start, end = min(start, known.start), min(end, known.end)
        elif server not in hosted or len(self._outages) >= MAX_NOTICES:
            return
        self._outages[key] = _Noticed(server, start, end, now + OUTAGE_LEASE_S)
        self.wake_at = now

    def wake(self, now: float) -> None:
        self._outages = {key: each for key, each in self._outages.items() if each.expires_at > now}
        outages = self._outages.values()
        self.servers = {each.server for each in outages if each.start <= now < each.end}
        times = (time for each in outages for time in (each.start, each.end, each.expires_at))
        self.wake_at = min((time for time in times if time > now), default=NEVER)
