"""The monitor's process: its agent on the broker, the views of it, and the forecasts."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

from rich.console import Console

from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.process import make_runner, new_incarnation
from whittlecdn.agents.runtime.runner import first_of
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.monitor.agent import MonitorAgent
from whittlecdn.monitor.forecaster import keep_forecasting
from whittlecdn.monitor.terminal_view import show_in_terminal
from whittlecdn.monitor.web import Endpoint, Site
from whittlecdn.scheduling.policies import Policy


async def run_monitor(
    cluster: Cluster,
    broker: BrokerAddress,
    stop: asyncio.Event,
    *,
    title: str,
    tuned: Policy | None,
    page: Endpoint | None,
    terminal: Console | None,
    health_file: Path | None,
    on_listening: Callable[[str], None],
) -> None:
    """Until `stop` is set. `tuned` is the file that the agents run, if they run one."""
    incarnation = new_incarnation()
    agent = MonitorAgent(incarnation[:6], cluster.scenario, cluster.log)
    runner = make_runner(cluster, [agent], broker, health_file, incarnation)
    async with contextlib.AsyncExitStack() as stack:
        if page:
            url = await stack.enter_async_context(Site(agent, runner, title).serving(page))
            on_listening(url)
            title += f" at {url}"
        views = [show_in_terminal(terminal, agent, runner, title)] if terminal else []
        await first_of(runner.run(), stop.wait(), keep_forecasting(agent, tuned), *views)
