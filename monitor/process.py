"""The monitor's process: its agent on the broker, the views of it, and the forecasts."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

from rich.console import Console

from whittlecdn.agents.log_names import short_name
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.process import make_runner, new_incarnation
from whittlecdn.agents.runtime.reloader import Reloader
from whittlecdn.agents.runtime.tasks import clock, first_of
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.monitor.agent import MonitorAgent
from whittlecdn.monitor.forecaster import keep_forecasting
from whittlecdn.monitor.terminal_view import show_in_terminal
from whittlecdn.monitor.web import Endpoint, Site
from whittlecdn.scheduling.policies import Policy
from whittlecdn.scheduling.scenario import Scenario


async def run_monitor(
    cluster: Cluster,
    broker: BrokerAddress,
    stop: asyncio.Event,
    *,
    title: str,
    read_tuned: Callable[[Scenario], Policy | None],
    reloader: Reloader,
    page: Endpoint | None,
    terminal: Console | None,
    health_file: Path | None,
    on_listening: Callable[[str], None],
) -> None:
    """Until `stop` is set. `read_tuned` gives the file that the agents run, if they run one."""
    incarnation = new_incarnation()
    agent = MonitorAgent(short_name(incarnation), cluster.scenario, cluster.log)
    runner = make_runner(cluster, [agent], broker, health_file, incarnation)
    tuned = read_tuned(cluster.scenario)

    async def reload(revised: Cluster) -> None:
        nonlocal tuned
        latest = await asyncio.to_thread(read_tuned, revised.scenario)
        revised.check_revision(runner.host, [agent.identity], clock())
        revised.revise(runner.host, [agent.identity], clock())
        tuned = latest
        runner.wake()

    async with contextlib.AsyncExitStack() as stack:
        if page:
            url = await stack.enter_async_context(Site(agent, runner, title).serving(page))
            on_listening(url)
            title += f" at {url}"
        views = []
        if terminal:
            views = [show_in_terminal(terminal, agent, runner, title, inline=cluster.supervised)]
        await first_of(
            runner.run(),
            stop.wait(),
            reloader.follow(runner.host.log, reload),
            keep_forecasting(agent, lambda: tuned),
            *views,
        )
