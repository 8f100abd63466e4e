"""The outages that a scenario plans: a load generator announces them, and sees that they happen."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from whittlecdn.agents.agent import NEVER
from whittlecdn.protocol.messages import OUTAGE_LEASE_S, AgentId, OutageNotice, Role
from whittlecdn.scheduling.errors import listed
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.units import figure

_REPEAT_INTERVAL_S = 0.1
_LATE_RETURN_S = 2.0
"""How much later a server may be found again, if the heartbeat that says so is lost."""
_TOLERANCE = 0.1
"""By what fraction a server's time away may differ from the plan."""


class _Planned(NamedTuple):
    """An outage on the wall clock."""

    id: int
    start: float
    end: float


class OutagePlan:
    """Announces each outage ahead of its time and until its end, so no one message matters."""

    def __init__(self, speedup: float) -> None:
        self.wake_at = NEVER
        self._speedup = speedup
        self._outages: dict[AgentId, list[_Planned]] = {}
        """Those of one server are in order, and do not overlap."""
        self._ids = itertools.count()
        self._seen_s = defaultdict[AgentId, float](float)
        self._is_due = False

    def follow(self, scenario: Scenario, started_at: float, now: float) -> None:
        """Carry out this scenario's outages from now on, in place of any others."""
        self._outages = {
            server: [each._replace(end=min(each.end, now)) for each in planned if each.start < now]
            for server, planned in self._outages.items()
        }
        for name, *times in _spells(scenario):
            start, end = (started_at + time / self._speedup for time in times)
            if end > now:
                planned = _Planned(next(self._ids), max(start, now), end)
                self._outages.setdefault(AgentId(Role.SERVER, name), []).append(planned)
        self.wake_at = now if self._outages else NEVER

    def wake(self, now: float) -> None:
        if now >= self.wake_at:
            self._is_due = True
            first = min((each.start for _, each in self._unended(now)), default=NEVER)
            self.wake_at = max(first - OUTAGE_LEASE_S, now + _REPEAT_INTERVAL_S)

    def speak(self, now: float) -> list[OutageNotice]:
        if not self._is_due:
            return []
        self._is_due = False
        return [
            OutageNotice(
                server=server.name, id=number, starts_in_s=max(start - now, 0), ends_in_s=end - now
            )
            for server, (number, start, end) in self._unended(now)
            if start <= now + OUTAGE_LEASE_S
        ]

    def covers(self, peer: AgentId, now: float) -> bool:
        return any(start <= now < end for start, end in self._excused(peer))

    def count_absence(self, peer: AgentId, since: float, now: float) -> float:
        """Note that `peer` has been missing until now. Returns the seconds that were planned."""
        planned_s = self.explains_s(peer, since, now)
        self._seen_s[peer] += planned_s
        return planned_s

    def explains_s(self, peer: AgentId, since: float, now: float) -> float:
        return sum(max(min(end, now) - max(start, since), 0) for start, end in self._excused(peer))

    def warnings(self, missing: dict[AgentId, float], now: float) -> list[str]:
        """`missing` has the peers that are away now, each with the time since when."""
        ignored, mistimed = [], []
        for server, planned in self._outages.items():
            planned_s = sum(min(end, now) - start for _, start, end in planned if start < now)
            seen_s = self._seen_s[server] + self.explains_s(server, missing.get(server, now), now)
            if planned_s and not seen_s:
                ignored.append(str(server))
            elif abs(seen_s - planned_s) > _TOLERANCE * planned_s:
                seen, wanted = (figure(s * self._speedup, 3) for s in (seen_s, planned_s))
                mistimed.append(f"{server} for {seen} scenario seconds in place of {wanted}")
        warnings = []
        if ignored:
            warnings.append(
                f"The figures lack the outages of {listed(ignored)}, which never went down. "
                "A server of real files or of an earlier release ignores them."
            )
        if mistimed:
            warnings.append(
                f"Outages did not last as planned: {listed(mistimed)}. Try a lower --speedup."
            )
        return warnings

    def _unended(self, now: float) -> Iterator[tuple[AgentId, _Planned]]:
        for server, planned in self._outages.items():
            yield from ((server, each) for each in planned if each.end > now)

    def _excused(self, peer: AgentId) -> Iterator[tuple[float, float]]:
        """The stretches of time in which it may be missing."""
        planned = self._outages.get(peer, [])
        for each, following in itertools.zip_longest(planned, planned[1:]):
            yield (
                each.start,
                min(each.end + _LATE_RETURN_S, following.start if following else NEVER),
            )


def _spells(scenario: Scenario) -> Iterator[tuple[str, float, float]]:
    """The server, start and end of each outage, with those that overlap or touch made one."""
    since: dict[str, float] = {}
    for time, down in scenario.down_from.items():
        for server in sorted(since.keys() - down):
            yield server, since.pop(server), time
        since = dict.fromkeys(down, time) | since
