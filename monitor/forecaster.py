"""Keeps the monitor supplied with the model's prediction for the load that it observes."""

import asyncio
import functools
from collections.abc import Awaitable, Callable

import numpy as np

from whittlecdn.agents.runtime.background import in_background
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.monitor.agent import MonitorAgent
from whittlecdn.monitor.forecast import Forecast, offered_rates
from whittlecdn.monitor.offered_cost import cost_at_rates
from whittlecdn.protocol.messages import Terms
from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.scenario import Scenario

Predict = Callable[[Scenario, Policy, list[float]], Awaitable[float | None]]
"""The cost at these arrival rates; None if it is unstable or too large to compute.

A `RunError` says why there is no prediction, in words for the page.
"""

_CHECK_INTERVAL_S = 1
_LONGEST_PREDICTION_S = 300
# A pause after each prediction, so that a changing load does not keep a core busy.
_REST_PER_SECOND_OF_WORK, _LONGEST_REST_S = 4, 30


async def predict_in_child(scenario: Scenario, policy: Policy, rates: list[float]) -> float | None:
    call = functools.partial(cost_at_rates, scenario, policy, rates)
    try:
        return await asyncio.wait_for(in_background(call), _LONGEST_PREDICTION_S)
    except TimeoutError:
        raise RunError("the model takes too long to compute") from None


class Forecaster:
    """Predicts the cost anew when the load changes. It serves one scenario and policy."""

    def __init__(
        self, monitor: MonitorAgent, tuned: Policy | None, predict: Predict = predict_in_child
    ) -> None:
        self.terms, self._scenario = monitor.terms, monitor.scenario
        self._monitor, self._tuned, self._predict = monitor, tuned, predict
        self._stated = np.array([file.arrival_rate for file in monitor.scenario.files.values()])
        self._stated_forecast: Forecast | None = None
        self._rates: Floats | None = None
        self._failure: Forecast | None = None

    async def refresh(self) -> None:
        if self.terms is None:
            return
        try:
            forecast = self._failure or await self._forecast(self._policy(self.terms))
        except RunError as error:
            forecast = self._failure = Forecast(basis=f"none, as {error}")
        if self.is_current:
            self._monitor.forecast = forecast

    @property
    def is_current(self) -> bool:
        return self._monitor.terms is self.terms and self._monitor.scenario is self._scenario

    def _policy(self, terms: Terms) -> Policy:
        if any(file.estimated for file in self._monitor.scenario.files.values()):
            raise RunError("the scenario does not state its traffic")
        if not all(server.declared_rate for server in self._monitor.scenario.servers.values()):
            raise RunError("the scenario does not state every server's rate")
        for policy in (POLICIES.get(terms.policy or ""), self._tuned):
            if policy and (policy.name, policy.fingerprint) == (terms.policy, terms.tables or ""):
                return policy
        raise RunError("the monitor was not given the file of the agents' policy (--policy)")

    async def _forecast(self, policy: Policy) -> Forecast:
        if self._stated_forecast is None:
            cost = await self._predict(self._monitor.scenario, policy, self._stated.tolist())
            self._stated_forecast = _worded(cost, "at the scenario's arrival rates", cost)
        stated = self._stated_forecast
        if not self.is_current:
            return stated
        recent = self._monitor.window.recent()
        former = self._rates
        rates = self._rates = offered_rates(self._stated, former, recent.arrivals, recent.clock)
        if rates is self._stated:
            self._rates = None
            return stated
        if rates is None:
            return Forecast(None, "none, as too few requests are arriving", stated.cost)
        if rates is former:
            return self._monitor.forecast
        cost = await self._predict(self._monitor.scenario, policy, rates.tolist())
        basis = "at the observed arrival rates"
        if self._stated.any():
            basis += f", {rates.sum() / self._stated.sum():.0%} of the scenario's"
        return _worded(cost, basis, stated.cost)


async def keep_forecasting(monitor: MonitorAgent, tuned: Callable[[], Policy | None]) -> None:
    forecaster = Forecaster(monitor, tuned())
    while True:
        if not forecaster.is_current:
            forecaster = Forecaster(monitor, tuned())
        started_at = clock()
        await forecaster.refresh()
        rest_s = min(_REST_PER_SECOND_OF_WORK * (clock() - started_at), _LONGEST_REST_S)
        await asyncio.sleep(_CHECK_INTERVAL_S + rest_s)


def _worded(cost: float | None, basis: str, scenario_cost: float | None) -> Forecast:
    if cost is None:
        basis = f"none; the model is unstable or too large {basis}"
    return Forecast(cost, basis, scenario_cost)
