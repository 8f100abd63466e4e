"""A queue's accounts: its length, its arrivals and departures, and the cost incurred."""

import logging
from collections import OrderedDict, deque

from whittlecdn.agents.agent import Log
from whittlecdn.protocol.messages import MAX_TIMES
from whittlecdn.scheduling.costs import Cost

_REFUSAL_WARNING_INTERVAL_S = 5


class Ledger:
    """Counts requests and integrates their cost. The transfer writes it; the agent publishes it.

    A `request` is the id by which the log names one.
    """

    def __init__(self, cost: Cost, limit: int, speedup: float, log: Log, now: float) -> None:
        self.speedup = speedup
        self.length = 0
        self.arrived = 0
        """Includes the requests that were refused."""
        self.done = 0
        self.refused = 0
        self.changed = False
        """Set by every change, and cleared by the queue agent when it publishes."""
        self.times: deque[float] = deque(maxlen=MAX_TIMES)
        """How long the requests took that have left since the agent last published."""
        self._cost_function = cost
        self._limit = limit
        self._log = log
        self._logs_events = log.is_enabled_for(logging.DEBUG)
        self.busy_periods = 0
        """How often a request has found the queue empty."""
        self._started_at = self._accrued_until = self._warn_at = now
        self._cost = 0.0
        self._arrivals = OrderedDict[str, float]()
        """When each request in the queue arrived. Those that a client gave one id count as one."""

    def clock(self, now: float) -> float:
        """Scenario seconds since the queue started."""
        return (now - self._started_at) * self.speedup

    def age(self, now: float) -> float:
        """Of the oldest request, in scenario seconds."""
        return (now - next(iter(self._arrivals.values()), now)) * self.speedup

    def cost(self, now: float) -> float:
        """The holding cost accrued since the queue started."""
        elapsed = (now - self._accrued_until) * self.speedup
        return self._cost + self._cost_function(self.length) * elapsed

    def admit(self, request: str, size: float, now: float) -> bool:
        """Record an arrival; false if the queue is full and the request must be refused."""
        self.arrived += 1
        if self.length < self._limit:
            self.busy_periods += not self.length
            self._arrivals.setdefault(request, now)
            self._change_length(+1, now)
            if self._logs_events:
                self._log_change("arrived", now, request=request, size=size)
            return True
        self.refused += 1
        self.changed = True
        if now >= self._warn_at:
            self._warn_at = now + _REFUSAL_WARNING_INTERVAL_S
            self._log.warning("refused, the queue is full", limit=self._limit, so_far=self.refused)
        return False

    def depart(self, request: str, arrived_at: float, now: float) -> float:
        """Record a finished request, and return the scenario seconds that it took."""
        time = (now - arrived_at) * self.speedup
        self.done += 1
        self.times.append(time)
        self._arrivals.pop(request, None)
        self._change_length(-1, now)
        if self._logs_events:
            self._log_change("departed", now, request=request, took=time)
        return time

    def count_hit(self, request: str) -> None:
        """Record a request that a cache answers, so that it neither waits nor is ever refused."""
        self.arrived += 1
        self.done += 1
        self.changed = True
        self._log.debug("hit", request=request)

    def abandon(self, request: str, now: float) -> None:
        """Remove a request without counting it as done, as when its client hangs up."""
        self._arrivals.pop(request, None)
        self._change_length(-1, now)
        self._log_change("abandoned", now, request=request)

    def change_cost(self, cost: Cost, now: float) -> None:
        """From now on. What has accrued so far stands."""
        self._change_length(0, now)
        self._cost_function = cost

    def _change_length(self, step: int, now: float) -> None:
        self._cost, self._accrued_until = self.cost(now), now
        self.length += step
        self.changed = True

    def _log_change(self, event: str, now: float, **details: object) -> None:
        """A late process writes the line after the event, so the line carries the event's time."""
        self._log.debug(event, **details, length=self.length, clock=self.clock(now))
