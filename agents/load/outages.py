"""Which agents a load generator cannot reach, and for how long that has lasted during its run."""

from collections import defaultdict
from collections.abc import Collection

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.load.outage_plan import OutagePlan
from whittlecdn.protocol.messages import AgentId
from whittlecdn.scheduling.errors import listed
from whittlecdn.scheduling.units import figure

# When a broker fails, the agents are lost and found again at slightly different moments.
_STAGGER_S = 3.0
_ROUNDING_S = 1e-6


class Outages:
    """Times are on the wall clock. Nothing before `started_at` counts, nor what is planned."""

    def __init__(self, peers: Collection[AgentId], plan: OutagePlan, now: float) -> None:
        self.started_at = NEVER
        self.missing = dict.fromkeys(peers, now)
        """Each with the time since when."""
        self._peers, self._plan = set(peers), plan
        self._found_at: dict[AgentId, float] = {}
        self._down_s = defaultdict[AgentId, float](float)
        self._all_missing_since = now
        self._all_missing_spells: list[float] = []

    def found(self, peer: AgentId, now: float) -> None:
        since = self.missing.pop(peer)
        self._down_s[peer] += self._since(since, now) - self._plan.count_absence(peer, since, now)
        self._found_at[peer] = now
        if spell_s := self._since(self._all_missing_since, now):
            self._all_missing_spells.append(spell_s)
        self._all_missing_since = NEVER

    def lost(self, peer: AgentId, now: float) -> None:
        self.missing.setdefault(peer, now)
        if len(self.missing) == len(self._peers):
            self._all_missing_since = min(self._all_missing_since, now)

    def watch(self, peers: Collection[AgentId], now: float) -> None:
        """The scenario has changed. Its new agents are missing until they are found."""
        live, self._peers = self._peers - self.missing.keys(), set(peers)
        self.missing = {peer: self.missing.get(peer, now) for peer in peers if peer not in live}

    def faulty(self, now: float) -> list[AgentId]:
        return [peer for peer in self.missing if not self._plan.covers(peer, now)]

    def has_been_up(self, peer: AgentId, since: float) -> bool:
        return peer not in self.missing and self._found_at.get(peer, NEVER) <= since

    def warnings(self, now: float) -> list[str]:
        spells = list(
            filter(None, [*self._all_missing_spells, self._since(self._all_missing_since, now)])
        )
        down_s = self._down_s.copy()
        for peer, since in self.missing.items():
            down_s[peer] += self._since(since, now) - self._plan.explains_s(peer, since, now)
        explained_s = sum(spells) + _STAGGER_S * len(spells) + _ROUNDING_S
        down = [
            f"{peer} for {figure(seconds, 2)} s"
            for peer, seconds in sorted(down_s.items(), key=lambda item: -item[1])
            if seconds > explained_s
        ]
        causes = []
        if spells:
            causes.append(
                f"No agent could be reached for {figure(sum(spells), 2)} s, "
                "so the broker or the connection to it was probably down."
            )
        if down:
            causes.append(f"{'Agents were' if down[1:] else 'An agent was'} down: {listed(down)}.")
        faults = [f"{cause} The figures include the effect of that outage." for cause in causes]
        return faults + self._plan.warnings(self.missing, now)

    def _since(self, time: float, now: float) -> float:
        return max(now - max(time, self.started_at), 0.0)
