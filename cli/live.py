"""What the commands that run a cluster share: its scenario, broker, helpers and summary."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING

from whittlecdn.broker.address import BrokerAddress
from whittlecdn.broker.children import child_process
from whittlecdn.broker.embedded import embedded_broker
from whittlecdn.cli import output
from whittlecdn.cli.deployment import Deployment
from whittlecdn.scheduling.errors import InputError, RunError
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import require_stable
from whittlecdn.scheduling.units import figure

if TYPE_CHECKING:
    from whittlecdn.agents.load.tally import LiveResult

DEFAULT_WALL_SECONDS = 20
WATCHED_WALL_SECONDS = 300


def refuse_overload(scenario: Scenario, allow_overload: bool) -> None:
    try:
        if not allow_overload:
            require_stable(scenario)
    except InputError as error:
        raise InputError(f"{error}; pass --allow-overload to run it anyway") from None


@contextlib.asynccontextmanager
async def local_cluster(
    deployment: Deployment, commands: Sequence[Sequence[str]]
) -> AsyncIterator[BrokerAddress]:
    """For the length of the block: a broker, unless one is given, and `whittlecdn` commands on it.

    Like any agent, a command may die without ending the cluster; that is only reported.
    """

    async def run(command: Sequence[str]) -> None:
        environment = deployment.for_child(broker)
        async with child_process("whittlecdn.cli", *command, environment=environment) as child:
            output.warn(f"a `{command[0]}` process ended with status {await child.wait()}")

    async with contextlib.AsyncExitStack() as stack:
        if deployment.broker:
            broker = deployment.address()
        else:
            broker = await stack.enter_async_context(embedded_broker())
        children = [asyncio.create_task(run(command)) for command in commands]
        try:
            yield broker
        finally:
            for child in children:
                child.cancel()
            await asyncio.gather(*children, return_exceptions=True)


def monitor_command(source: str, policy: str, port: int) -> list[str]:
    """In a process of its own, so that neither a browser nor its prediction delays an agent."""
    return ["monitor", f"--policy={policy}", f"--port={port}", "--", source]


def print_summary(result: "LiveResult", source: str, as_json: bool) -> None:
    if as_json:
        output.print_json(result)
        for warning in result.warnings:
            output.warn(warning)
    else:
        headline = (
            f"{source} under {result.policy}: {figure(result.duration)} s "
            f"at speed-up {result.speedup:g}, seed {result.seed}"
        )
        output.print_result(result, headline)
    if result.failure:
        raise RunError(result.failure)
