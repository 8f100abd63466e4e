"""The modelled transfer: requests come over MQTT, and no byte moves."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.log_names import request_id
from whittlecdn.agents.queue.deduplication import Deduplicator
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.agents.queue.service_order import ServiceOrder
from whittlecdn.agents.queue.transfer import Transfer
from whittlecdn.protocol.messages import Outcome, Request, unchecked
from whittlecdn.scheduling.order import Discipline

_new_outcome = unchecked(Outcome)


class _Job(NamedTuple):
    sender: str
    id: int
    arrived_at: float


class ModelledTransfer(Transfer):
    """Counts each request's work down at the granted rate, and answers it when none is left."""

    def __init__(self, file: str, ledger: Ledger, discipline: Discipline) -> None:
        super().__init__(ledger)
        self._file = file
        self._jobs = ServiceOrder[_Job](discipline)
        self._guard = discipline.guard
        self._deduplicator = Deduplicator()
        self._outcomes: dict[tuple[str, int], Outcome] = {}
        self._rate = 0.0
        """The pooled rate, in work per wall-clock second."""
        self._advanced_at = 0.0
        self._is_draining = False

    @property
    def work_left(self) -> float:
        return self._jobs.leader_left

    @property
    def total_left(self) -> float:
        return self._jobs.total_left

    def sharing(self) -> dict[str, object]:
        job = self._jobs.leader
        guard = {"guard": self._guard} if self._guard else {}
        return {"leader": request_id(job.sender, job.id), **guard}

    def regrant(self, rates: Mapping[str, float], now: float) -> None:
        self._advance(now)
        self._rate = sum(rates.values()) * self.ledger.speedup
        self._schedule_departure(now)

    def request(self, request: Request, sender: str, now: float) -> None:
        if self._is_draining or not self._deduplicator.is_new(sender, request):
            if outcome := self._deduplicator.outcome(sender, request.id):
                self._outcomes[sender, request.id] = outcome
        elif self.ledger.admit(request_id(sender, request.id), request.size, now):
            self._advance(now)
            self._jobs.add(_Job(sender, request.id, now), request.size)
            self.emptied_at = None
            self._schedule_departure(now)
        else:
            self._answer(sender, request.id, time=None)

    def borrow(self, rate: float, seconds: float, now: float) -> float:
        if not self.ledger.length:
            return 0.0
        self._advance(now)
        borrowed = min(seconds, now - self._jobs.leader.arrived_at) * self.ledger.speedup
        if rate * borrowed > self.work_left:
            borrowed = self.work_left / rate
        self._jobs.advance_leader(rate * borrowed)
        self._schedule_departure(now)
        return borrowed

    def drain(self) -> None:
        self._is_draining = True

    def stand_down(self, now: float) -> None:
        while self._jobs:
            job = self._jobs.pop_leader()
            self._deduplicator.forget(job.sender, job.id)
            self.ledger.abandon(request_id(job.sender, job.id), now)
        self._schedule_departure(now)

    def wake(self, now: float) -> None:
        self._advance(now)
        job = self._jobs.pop_leader()
        time = self.ledger.depart(request_id(job.sender, job.id), job.arrived_at, now)
        self._answer(job.sender, job.id, time)
        self.emptied_at = None if self._jobs else now
        self._schedule_departure(now)

    def outcomes(self) -> Sequence[Outcome]:
        if not self._outcomes:
            return ()
        outcomes = list(self._outcomes.values())
        self._outcomes.clear()
        return outcomes

    def _answer(self, sender: str, number: int, time: float | None) -> None:
        outcome = _new_outcome(to=sender, file=self._file, id=number, time=time)
        self._deduplicator.record(outcome)
        self._outcomes[sender, number] = outcome

    def _advance(self, now: float) -> None:
        if self._rate:
            self._jobs.advance(self._rate * (now - self._advanced_at))
        self._advanced_at = now

    def _schedule_departure(self, now: float) -> None:
        moving = self._rate > 0 and self.ledger.length > 0
        self.wake_at = now + self._jobs.work_until_departure / self._rate if moving else NEVER
