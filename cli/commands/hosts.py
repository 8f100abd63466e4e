"""`queue` and `server`: host some of a cluster's agents until stopped."""

import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.agents.defaults import DEFAULT_QUEUE_LIMIT
from whittlecdn.cli.deployment import Deployment, QueueLimitOption, SpeedupOption, with_deployment
from whittlecdn.cli.options import (
    LIVE,
    AllowOverloadOption,
    OrderOption,
    PolicyOption,
    ScenarioArgument,
)
from whittlecdn.scheduling.errors import InputError, quoted, unknown
from whittlecdn.scheduling.order import Order

if TYPE_CHECKING:
    import asyncio

    from whittlecdn.agents.agent import Agent
    from whittlecdn.agents.cluster import Cluster

app = typer.Typer()

NamesArgument = Annotated[
    list[str] | None, typer.Argument(metavar="[NAME]...", help="The agents to host. Default: all.")
]
ShardOption = Annotated[
    str | None,
    typer.Option(
        envvar="WHITTLECDN_SHARD",
        metavar="I/N",
        help="Host only every Nth agent, from the Ith. 0/N is the same as N/N.",
    ),
]


@app.command(rich_help_panel=LIVE)
@with_deployment
def queue(
    deployment: Deployment,
    source: ScenarioArgument,
    names: NamesArgument = None,
    policy: PolicyOption = "whittle",
    speedup: SpeedupOption = None,
    shard: ShardOption = None,
    order: OrderOption = None,
    queue_limit: QueueLimitOption = DEFAULT_QUEUE_LIMIT,
    allow_overload: AllowOverloadOption = False,
) -> None:
    """Host the queue agents of file types."""
    from whittlecdn.agents.runner import clock
    from whittlecdn.cli.live import refuse_overload
    from whittlecdn.scheduling.policy_file import load_policy
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    refuse_overload(scenario, allow_overload)
    files = _chosen("file type", scenario.files, names, shard)
    speedup = speedup or 1.0
    request_rate = sum(scenario.files[file].arrival_rate for file in files)
    cluster = deployment.at_rate(request_rate * speedup).join(
        source,
        scenario,
        policy=load_policy(policy, scenario),
        speedup=speedup,
        order=order or Order.FIFO,
        queue_limit=queue_limit,
    )
    _host(deployment, cluster, [cluster.queue(file, clock()) for file in files])


@app.command(rich_help_panel=LIVE)
@with_deployment
def server(
    deployment: Deployment,
    source: ScenarioArgument,
    names: NamesArgument = None,
    policy: PolicyOption = "whittle",
    speedup: SpeedupOption = None,
    shard: ShardOption = None,
    seed: Annotated[int, typer.Option(help="For the random policies.")] = 0,
    allow_overload: AllowOverloadOption = False,
) -> None:
    """Host server agents."""
    from whittlecdn.cli.live import refuse_overload
    from whittlecdn.scheduling.policy_file import load_policy
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    refuse_overload(scenario, allow_overload)
    servers = _chosen("server", scenario.servers, names, shard)
    speedup = speedup or 1.0
    files = {file for server in servers for file in scenario.stored_on[server]}
    request_rate = sum(scenario.files[file].arrival_rate for file in files)
    cluster = deployment.at_rate(request_rate * speedup).join(
        source, scenario, policy=load_policy(policy, scenario), speedup=speedup
    )
    _host(deployment, cluster, [cluster.server(server, seed) for server in servers])


def _chosen(
    kind: str, known: Collection[str], names: list[str] | None, shard: str | None
) -> list[str]:
    for name in names or ():
        if name not in known:
            raise InputError(unknown(kind, name, known))
    chosen = list(dict.fromkeys(names or known))
    if shard is None:
        return chosen
    match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", shard.strip())
    if not match or not int(match[1]) <= int(match[2]) > 0:
        raise InputError(f"--shard must be I/N with I from 1 to N, not {quoted(shard)}")
    number, count = int(match[1]), int(match[2])
    if not (part := chosen[(number - 1) % count :: count]):
        raise InputError(f"--shard {shard} holds nothing: there are only {len(chosen)} {kind}s")
    return part


def _host(deployment: Deployment, cluster: "Cluster", agents: Sequence["Agent"]) -> None:
    from whittlecdn.agents.live import make_runner, run_process
    from whittlecdn.agents.runner import first_of

    runner = make_runner(cluster, agents, deployment.address(), deployment.health_file)

    async def main(stop: "asyncio.Event") -> None:
        await first_of(runner.run(), stop.wait())
        runner.host.log.info("stopped")

    run_process(main, supervised=deployment.supervised)
