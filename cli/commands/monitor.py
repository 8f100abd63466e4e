from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.cli import output
from whittlecdn.cli.deployment import Deployment, with_deployment
from whittlecdn.cli.options import LIVE, ScenarioArgument, within
from whittlecdn.scheduling.errors import InputError

if TYPE_CHECKING:
    import asyncio

    from whittlecdn.scheduling.policies import Policy
    from whittlecdn.scheduling.scenario import Scenario

app = typer.Typer()

DEFAULT_PORT = 8090

HostOption = Annotated[
    str,
    typer.Option(
        envvar="WHITTLECDN_HOST", help="The address to listen on. The page asks for no password."
    ),
]
PortOption = Annotated[
    int | None,
    typer.Option(
        callback=within(0, 65535),
        help=f"0 is any free one. Default: {DEFAULT_PORT}, or no page with --terminal.",
    ),
]
AllowHostOption = Annotated[
    list[str] | None,
    typer.Option(
        envvar="WHITTLECDN_ALLOW_HOST",
        metavar="NAME",
        help="A domain name by which browsers or Prometheus reach the page. May be repeated.",
    ),
]
TerminalOption = Annotated[
    bool, typer.Option("--terminal", help="Show the cluster in this terminal.")
]
PolicyHintOption = Annotated[
    str | None,
    typer.Option(
        "--policy",
        envvar="WHITTLECDN_POLICY",
        metavar="FILE",
        help="The file from `tune` that the agents run, if they do, to predict its cost.",
    ),
]


@app.command(rich_help_panel=LIVE)
@with_deployment
def monitor(
    deployment: Deployment,
    source: ScenarioArgument,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    allow_host: AllowHostOption = None,
    terminal: TerminalOption = False,
    policy: PolicyHintOption = None,
) -> None:
    """Watch a running cluster: a live page, Prometheus metrics, or a view in the terminal."""
    import contextlib
    import dataclasses
    from pathlib import Path

    from whittlecdn.agents.defaults import LogLevel
    from whittlecdn.agents.runtime.process import make_runner, new_incarnation, run_process
    from whittlecdn.agents.runtime.runner import first_of
    from whittlecdn.monitor.agent import MonitorAgent
    from whittlecdn.monitor.forecaster import keep_forecasting
    from whittlecdn.monitor.terminal_view import show_in_terminal
    from whittlecdn.monitor.web import Listener, Site
    from whittlecdn.scheduling.scenario_file import load_scenario

    if not host.strip():
        raise InputError("--host is empty; 0.0.0.0 means every interface")
    scenario = load_scenario(source)
    hint = _read_hint(policy, scenario)
    # Logs would only repeat a parent's, or scroll over the view.
    if deployment.supervised or (terminal and not deployment.log_level):
        deployment = dataclasses.replace(deployment, log_level=LogLevel.ERROR)
    cluster = deployment.join(source, scenario)
    incarnation, title = new_incarnation(), Path(source).name
    agent = MonitorAgent(incarnation[:6], scenario, cluster.log)
    runner = make_runner(
        cluster, [agent], deployment.address(), deployment.health_file, incarnation
    )

    async def main(stop: "asyncio.Event") -> None:
        heading = title
        async with contextlib.AsyncExitStack() as stack:
            if port is not None or not terminal:
                listener = Listener(host, DEFAULT_PORT if port is None else port, allow_host or ())
                url = await stack.enter_async_context(Site(agent, runner, title).serving(listener))
                _announce(url)
                heading += f" at {url}"
            views = [show_in_terminal(output.stdout, agent, runner, heading)] if terminal else []
            await first_of(runner.run(), stop.wait(), keep_forecasting(agent, hint), *views)

    run_process(main, supervised=deployment.supervised)


def _read_hint(source: str | None, scenario: "Scenario") -> "Policy | None":
    """The monitor works without one, so a fault is only a warning."""
    from whittlecdn.scheduling.policy_file import load_policy

    try:
        return load_policy(source, scenario) if source else None
    except InputError as error:
        output.warn(f"ignoring --policy: {error}")
        return None


def _announce(url: str) -> None:
    from rich.control import Control
    from rich.segment import ControlType

    # Under `run`, the parent's progress bar is on this line of the terminal.
    output.stderr.control(Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2)))
    output.stderr.print(f"The monitor is at {url}", soft_wrap=True)
