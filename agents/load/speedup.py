"""How fast a scenario can be run live before the control loop's delay shows in its cost.

What counts is the delay as a share of the time to serve one request; see docs/running.md.
"""

import math
from dataclasses import dataclass

from whittlecdn.scheduling.scenario import Scenario

_TYPICAL_DELAY_S = 0.002
_SAFE_DELAY_SHARE = 0.04
_WORRYING_DELAY_SHARE = 0.25
_SAFE_REQUESTS_PER_S, _SAFE_EMBEDDED_REQUESTS_PER_S = 100, 30
_FASTEST_DEFAULT = 1000


def service_time(scenario: Scenario) -> float:
    """Scenario seconds that the average request takes with all its servers to itself."""
    total_rate = scenario.total_arrival_rate()
    return sum(
        (file.arrival_rate / total_rate if total_rate else 1 / len(scenario.files))
        * file.mean_size
        / sum(scenario.servers[server].rate for server in file.servers)
        for file in scenario.files.values()
    )


def safe_speedup(scenario: Scenario, request_rate: float, *, embedded: bool = False) -> float:
    volume = _SAFE_EMBEDDED_REQUESTS_PER_S if embedded else _SAFE_REQUESTS_PER_S
    by_delay = _SAFE_DELAY_SHARE * service_time(scenario) / _TYPICAL_DELAY_S
    by_volume = volume / request_rate if request_rate else math.inf
    return _rounded(min(by_delay, by_volume, _FASTEST_DEFAULT))


@dataclass(slots=True)
class _Average:
    total: float = 0.0
    count: int = 0

    def add(self, value: float) -> None:
        self.total += value
        self.count += 1

    @property
    def mean(self) -> float:
        return self.total / max(self.count, 1)


class Delays:
    """The scenario seconds that requests lose outside their queues: sent late, or in transit."""

    def __init__(self) -> None:
        self._lateness, self._of_all, self._without_outage = _Average(), _Average(), _Average()

    def count_sent(self, lateness: float) -> None:
        self._lateness.add(lateness)

    def count_done(self, delay: float, *, met_outage: bool) -> None:
        self._of_all.add(delay)
        if not met_outage:
            self._without_outage.add(delay)

    @property
    def mean(self) -> float | None:
        return self._of_all.mean if self._of_all.count else None

    def warning(self, scenario: Scenario, speedup: float) -> str | None:
        """A wait for a queue that was down is left out, since no speed-up would shorten it."""
        lateness = self._lateness.mean
        return _lag_warning(scenario, speedup, max(self._without_outage.mean, lateness), lateness)


def _lag_warning(scenario: Scenario, speedup: float, delay: float, lateness: float) -> str | None:
    """A warning if the mean `delay` distorts the cost. `lateness` is the generator's part of it."""
    serving = service_time(scenario)
    if delay < _WORRYING_DELAY_SHARE * serving:
        return None
    who = "The load generator" if lateness > delay / 2 else "The agents"
    # A backlog inflates the delay without limit, so the speed-up that we advise has a floor.
    by_delay = speedup * _SAFE_DELAY_SHARE * serving / delay
    request_rate = scenario.total_arrival_rate()
    lower = _rounded(max(by_delay, min(speedup / 4, safe_speedup(scenario, request_rate))))
    return (
        f"{who} fell behind the clock: a request lost {delay:.3g} scenario seconds "
        f"({1000 * delay / speedup:.3g} ms) on the way, where serving one takes {serving:.3g}. "
        f"The figures describe this machine more than the policy. Try --speedup {lower:g} or lower."
    )


def _rounded(speedup: float) -> float:
    return float(f"{speedup:.2g}")
