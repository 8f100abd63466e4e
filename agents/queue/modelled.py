"""The modelled transfer: requests come over MQTT, and no byte moves."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.queue.deduplication import Receipts
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.agents.queue.service_order import Line
from whittlecdn.agents.queue.transfer import Transfer
from whittlecdn.protocol.messages import Outcome, Request
from whittlecdn.scheduling.order import Order


class _Download(NamedTuple):
    sender: str
    id: int
    arrived_at: float


class ModelledTransfer(Transfer):
    def __init__(self, file: str, ledger: Ledger, order: Order) -> None:
        super().__init__(ledger)
        self._file = file
        self._line = Line[_Download](order)
        self._receipts = Receipts()
        self._outcomes: dict[tuple[str, int], Outcome] = {}
        self._pace = 0.0
        """The pooled rate, in work per wall-clock second."""
        self._advanced_at = 0.0

    def regrant(self, rates: Mapping[str, float], now: float) -> None:
        self._advance(now)
        self._pace = sum(rates.values()) * self.ledger.speedup
        self._plan(now)

    def request(self, request: Request, sender: str, now: float) -> None:
        if not self._receipts.is_new(sender, request):
            if outcome := self._receipts.outcome(sender, request.id):
                self._outcomes[sender, request.id] = outcome
        elif self.ledger.admit(request.size, now):
            self._advance(now)
            self._line.add(_Download(sender, request.id, now), request.size)
            self._plan(now)
        else:
            self._answer(sender, request.id, time=None)

    def wake(self, now: float) -> None:
        self._advance(now)
        download = self._line.pop_leader()
        self._answer(download.sender, download.id, self.ledger.depart(download.arrived_at, now))
        self._plan(now)

    def outcomes(self) -> Sequence[Outcome]:
        outcomes = list(self._outcomes.values())
        self._outcomes.clear()
        return outcomes

    def _answer(self, sender: str, request_id: int, time: float | None) -> None:
        outcome = Outcome(to=sender, file=self._file, id=request_id, time=time)
        self._receipts.settle(outcome)
        self._outcomes[sender, request_id] = outcome

    def _advance(self, now: float) -> None:
        self._line.advance(self._pace * (now - self._advanced_at))
        self._advanced_at = now

    def _plan(self, now: float) -> None:
        moving = self._pace > 0 and len(self._line) > 0
        self.wake_at = now + self._line.work_until_departure / self._pace if moving else NEVER
