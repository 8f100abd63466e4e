"""The server agent: it receives the bids of its file types, and chooses which queue to serve."""

import bisect
import logging
import math
from collections.abc import Callable, Collection, Sequence
from random import Random

from whittlecdn.agents.agent import NEVER, Agent, Log
from whittlecdn.agents.lending import Lender
from whittlecdn.protocol.messages import AgentId, Cut, Grant, Index, Message, Role, Terms, unchecked
from whittlecdn.scheduling.bids import Bid
from whittlecdn.scheduling.idle import IdleMeter, count_bid
from whittlecdn.scheduling.policies import Policy, Rule, shares
from whittlecdn.scheduling.scenario import Scenario

_Entry = tuple[int, float, int]
"""A bid's tier and value, then the file type's position, which breaks ties."""

_new_grant, _new_cut = unchecked(Grant), unchecked(Cut)

_MOST_BIDS_LOGGED = 5
# Under `random`, a server that picked an empty queue picks again when a length changes. Once
# arrivals stop that may never happen, so it also picks again after this many mean gaps between
# arrivals. Poisson traffic leaves a gap that long once in a thousand times.
_STUCK_AFTER_GAPS = 7


class ServerAgent(Agent):
    """Keeps its queues' latest bids in order, and grants its rate by the policy's rule."""

    def __init__(
        self, server: str, scenario: Scenario, policy: Policy, speedup: float, rng: Random, log: Log
    ) -> None:
        super().__init__(AgentId(Role.SERVER, server), log)
        self.server = server
        self.grants: dict[str, float] = {}
        """The rate given to each queue that has any."""
        self.live_queues: set[str] = set()
        self._speedup = speedup
        self._rng = rng
        self._lengths: dict[str, int] = {}
        self._periods: dict[str, int] = {}
        self._entries: dict[str, _Entry] = {}
        self._must_repeat = False
        self._unsent: dict[str, Callable[..., Grant]] = {}
        """The file types whose queues must be sent their grant, and as which message."""
        self._switches = 0
        self._lender = Lender()
        self._meter = IdleMeter()
        self._configure(scenario, policy)

    def revise(self, scenario: Scenario, policy: Policy | None, now: float) -> None:
        self._configure(scenario, policy or self.policy)
        self._lender.restart(now)

    def stand_down(self, now: float) -> None:
        for file in sorted(self.live_queues):
            self.peer_down(AgentId(Role.QUEUE, file), now)
        self.grants, self._meter = {}, IdleMeter()
        self._must_choose = True

    def _configure(self, scenario: Scenario, policy: Policy) -> None:
        self._scenario, self.policy = scenario, policy
        self.rate = scenario.servers[self.server].rate
        self._files = files = scenario.stored_on[self.server]
        self.listens = [(Index, file) for file in files]
        self.watches = [AgentId(Role.QUEUE, file) for file in files]
        self._positions = positions = {file: position for position, file in enumerate(files)}
        self.live_queues &= positions.keys()
        self._lengths = {file: n for file, n in self._lengths.items() if file in positions}
        self._periods = {file: n for file, n in self._periods.items() if file in positions}
        self._entries = {
            file: (tier, value, positions[file])
            for file, (tier, value, _) in self._entries.items()
            if file in positions
        }
        self._ranking = sorted(self._entries.values())
        self._must_choose = True
        arrival_rate = scenario.total_arrival_rate(files)
        self._stuck_after_s = _STUCK_AFTER_GAPS / (arrival_rate or 1) / self._speedup

    def receive(self, message: Message, sender: str, now: float) -> None:
        assert isinstance(message, Index)
        file = message.file
        if not message.repeat and count_bid(self._meter, not self._entries, now):
            self._tell_idle()
        self._update_bid(file, message.length, message.bids.get(self.server))
        if message.period != self._periods.get(file):
            self._periods[file] = message.period
            self._lender.take_back(file, message.returned.get(self.server), now)
            # The queue may have a new request by now, and be chosen again.
            if self.policy.busy_only and file in self.grants:
                self._unsent[file] = _new_grant
        # A repeated index shows what the queue believes it is granted. Correct it if it is wrong.
        if message.repeat and message.granted.get(self.server, 0) != self.grants.get(file, 0):
            self._unsent[file] = _new_grant

    def peer_up(self, peer: AgentId, terms: Terms, now: float) -> None:
        self.live_queues.add(peer.name)
        self._lender.restart(now)
        if peer.name in self.grants:
            self._unsent[peer.name] = _new_grant

    def peer_down(self, peer: AgentId, now: float) -> None:
        self.live_queues.discard(peer.name)
        self.log.debug("lost queue", file=peer.name)
        self._update_bid(peer.name, 0, None)
        self._periods.pop(peer.name, None)
        self._lender.withdraw(peer.name, now)

    def wake(self, now: float) -> None:
        self._must_choose, self.wake_at = True, NEVER

    def speak(self, now: float) -> Sequence[Message]:
        if self._must_choose:
            self._must_choose = False
            self._switch_to(self._choose())
            if self.policy.rule is Rule.RANDOM:
                stuck = self._entries and self._entries.keys().isdisjoint(self.grants)
                self.wake_at = now + self._stuck_after_s if stuck else NEVER
        if not self._unsent:
            return ()
        unused_s = self._lender.unused_s(now)
        grants = [self._message(file, kind, unused_s, now) for file, kind in self._unsent.items()]
        self._unsent.clear()
        self._must_repeat = False
        return grants

    def repeat(self) -> None:
        self._must_repeat = self.active
        self._unsent.update(dict.fromkeys(self.grants, _new_grant))

    @property
    def active(self) -> bool:
        return bool(self.grants)

    @property
    def idle(self) -> float | None:
        """The fraction of the recent past in which no queue bid for it, once it can tell."""
        return None if math.isnan(self._meter.share) else min(self._meter.share, 1.0)

    @property
    def bidders(self) -> Collection[str]:
        """The file types whose queues bid for it now."""
        return self._entries.keys()

    def first_cost(self, file: str) -> float:
        return self._scenario.files[file].first_cost

    def counters(self) -> dict[str, int]:
        return {"serving": self.active, "switches": self._switches}

    def _message(self, file: str, kind: Callable[..., Grant], unused_s: float, now: float) -> Grant:
        rate = self.grants.get(file, 0.0)
        # A policy that serves empty queues wastes that rate by design, so it lends none.
        period = self._periods.get(file) if self.policy.busy_only else None
        if rate and period is not None:
            serial = self._lender.issue(file, now)
        else:
            self._lender.withdraw(file, now)
            serial, unused_s = 0, 0.0
        return kind(
            file=file,
            repeat=self._must_repeat,
            server=self.server,
            rate=rate,
            length=self._lengths.get(file, 0),
            period=period,
            serial=serial,
            unused_s=unused_s,
            idle=self.idle,
        )

    def _tell_idle(self) -> None:
        """Every grant tells it, but a queue that keeps its grant would never hear."""
        self.log.debug("has been idle", share=self.idle)
        if self.policy.reads_idle:
            self._unsent = dict.fromkeys(self.grants, _new_grant) | self._unsent

    def _update_bid(self, file: str, length: int, bid: tuple[int, float] | None) -> None:
        entry = (*bid, self._positions[file]) if bid else None
        old = self._entries.get(file)
        if entry == old and length == self._lengths.get(file, 0):
            return
        if old is not None:
            del self._ranking[bisect.bisect_left(self._ranking, self._entries.pop(file))]
        if entry is not None:
            self._entries[file] = entry
            bisect.insort(self._ranking, entry)
        self._lengths[file] = length
        # A split among all queues, empty or not, does not depend on their lengths.
        self._must_choose |= self.policy.busy_only or self.policy.rule is not Rule.SPLIT

    def _choose(self) -> dict[str, float]:
        """The rate to give each file type."""
        policy, waiting = self.policy, self._ranking
        if not (waiting if policy.busy_only else self._files):
            return {}
        if policy.rule is Rule.SMALLEST_BID:
            return {self._file_of(waiting[0]): self.rate}
        if policy.rule is Rule.RANDOM:
            if policy.busy_only:
                return {self._file_of(waiting[self._rng.randrange(len(waiting))]): self.rate}
            return {self._rng.choice(self._files): self.rate}
        files = sorted(self._entries) if policy.busy_only else self._files
        split = shares([policy.weight(self._scenario.files[file]) for file in files])
        return {file: self.rate * share for file, share in zip(files, split, strict=True) if share}

    def _file_of(self, entry: _Entry) -> str:
        return self._files[entry[-1]]

    def _switch_to(self, grants: dict[str, float]) -> None:
        if grants == self.grants:
            return
        for file in self.grants | grants:
            if change := grants.get(file, 0) - self.grants.get(file, 0):
                self._unsent[file] = _new_cut if change < 0 else _new_grant
        self.grants = grants
        self._switches += 1
        if self.log.is_enabled_for(logging.DEBUG):
            self._log_choice()

    def _log_choice(self) -> None:
        if not self.grants:
            self.log.debug("went idle")
        elif len(self.grants) > 1:
            self.log.debug("switched to", rates=self.grants)
        else:
            best = self._ranking[:_MOST_BIDS_LOGGED]
            among = {self._file_of(entry): Bid(*entry[:2]).shown for entry in best}
            self.log.debug("switched to", file=next(iter(self.grants)), among=among)
