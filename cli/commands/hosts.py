"""`queue` and `server`: host some of a cluster's agents until stopped."""

import re
from collections.abc import Collection, Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from whittlecdn.agents.defaults import DEFAULT_QUEUE_LIMIT
from whittlecdn.cli.deployment import Deployment, QueueLimitOption, SpeedupOption, with_deployment
from whittlecdn.cli.options import (
    LIVE,
    AllowOverloadOption,
    OrderOption,
    PolicyOption,
    ScenarioArgument,
    within,
)
from whittlecdn.scheduling.errors import InputError, quoted, unknown
from whittlecdn.scheduling.order import Order

if TYPE_CHECKING:
    import asyncio

    from whittlecdn.agents.agent import Log
    from whittlecdn.agents.runtime.cluster import Cluster
    from whittlecdn.scheduling.scenario import Scenario

app = typer.Typer()

LOOPBACK, DEFAULT_PORT = "127.0.0.1", 8080
FILES = "Real files"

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
HostOption = Annotated[
    str,
    typer.Option(envvar="WHITTLECDN_HOST", help="The address to listen on.", rich_help_panel=FILES),
]
PortOption = Annotated[
    int | None,
    typer.Option(
        callback=within(0, 65535),
        help=f"For clients. Default: that of each file type's url, or else {DEFAULT_PORT}.",
        rich_help_panel=FILES,
    ),
]
AccessLogOption = Annotated[
    Path | None,
    typer.Option(
        envvar="WHITTLECDN_ACCESS_LOG",
        metavar="FILE",
        readable=False,
        help="Append a combined-format line for each request; - is stdout.",
        rich_help_panel=FILES,
    ),
]
DirectoryOption = Annotated[
    Path | None,
    typer.Option(
        envvar="WHITTLECDN_DIRECTORY",
        metavar="DIR",
        help="Serve this, in place of the scenario's directory.",
        rich_help_panel=FILES,
    ),
]
ModelledOption = Annotated[
    bool,
    typer.Option(
        "--modelled",
        help="Move no real bytes, even if the scenario's servers have urls.",
        rich_help_panel=FILES,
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
    host: HostOption = LOOPBACK,
    port: PortOption = None,
    access_log: AccessLogOption = None,
    modelled: ModelledOption = False,
) -> None:
    """Host the queue agents of file types."""
    from whittlecdn.agents.runtime.process import make_runner
    from whittlecdn.agents.runtime.runner import clock
    from whittlecdn.delivery.site import port_of

    scenario, is_real = _scenario(source, allow_overload, speedup, modelled)
    files = _chosen("file type", scenario.files, names, shard)
    cluster = _join(
        deployment,
        source,
        scenario,
        () if is_real else files,
        policy,
        speedup or 1.0,
        order=order or (Order.SHORTEST if is_real else Order.FIFO),
        queue_limit=queue_limit,
    )
    broker, health_file = deployment.address(), deployment.health_file
    if not is_real:
        if port is not None:
            raise InputError(f"--port is for real files, but the servers of {source} have no url")
        agents = [cluster.queue(file, clock()) for file in files]
        runner = make_runner(cluster, agents, broker, health_file)
        _host(deployment, runner.run(), runner.host.log)
        return

    from whittlecdn.delivery.gateway.access_log import AccessLog
    from whittlecdn.delivery.listener import bind
    from whittlecdn.delivery.processes import run_queues

    own_ports = {port_of(url) for file in files if (url := scenario.files[file].url)}
    ports = sorted(own_ports or {DEFAULT_PORT}) if port is None else [port]
    listeners = [bind(host, number) for number in ports]
    log = AccessLog(access_log, cluster.log) if access_log else None
    life = run_queues(cluster, files, listeners, broker, access_log=log, health_file=health_file)
    _host(deployment, life, cluster.log)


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
    host: HostOption = LOOPBACK,
    directory: DirectoryOption = None,
    modelled: ModelledOption = False,
) -> None:
    """Host server agents."""
    from whittlecdn.agents.runtime.process import make_runner
    from whittlecdn.delivery.site import place_of

    scenario, is_real = _scenario(source, allow_overload, speedup, modelled)
    servers = _chosen("server", scenario.servers, names, shard)
    files = {file for server in servers for file in scenario.stored_on[server]}
    cluster = _join(deployment, source, scenario, () if is_real else files, policy, speedup or 1.0)
    broker, health_file = deployment.address(), deployment.health_file
    if not is_real:
        agents = [cluster.server(server, seed) for server in servers]
        runner = make_runner(cluster, agents, broker, health_file)
        _host(deployment, runner.run(), runner.host.log)
        return

    from whittlecdn.delivery.listener import bind
    from whittlecdn.delivery.processes import run_servers

    places = {server: place_of(scenario, server, source, directory) for server in servers}
    bound = {server: (bind(host, port), folder) for server, (port, folder) in places.items()}
    life = run_servers(cluster, bound, broker, seed=seed, health_file=health_file)
    _host(deployment, life, cluster.log)


def _scenario(
    source: str, allow_overload: bool, speedup: float | None, modelled: bool
) -> tuple["Scenario", bool]:
    """And whether to serve real files."""
    from whittlecdn.cli.live import refuse_overload
    from whittlecdn.delivery.site import serves_files
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    refuse_overload(scenario, allow_overload)
    is_real = not modelled and serves_files(scenario)
    if is_real and speedup not in {None, 1}:
        raise InputError(f"{source} serves real files, so --speedup needs --modelled")
    return scenario, is_real


def _join(
    deployment: Deployment,
    source: str,
    scenario: "Scenario",
    modelled_files: Collection[str],
    policy: str,
    speedup: float,
    **settings: Any,
) -> "Cluster":
    """Real traffic may come at any rate, so only a modelled one can make `debug` the default."""
    from whittlecdn.scheduling.policy_file import load_policy

    if modelled_files:
        request_rate = sum(scenario.files[file].arrival_rate for file in modelled_files)
        deployment = deployment.at_rate(request_rate * speedup)
    return deployment.join(
        source, scenario, policy=load_policy(policy, scenario), speedup=speedup, **settings
    )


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


def _host(deployment: Deployment, life: Coroutine[Any, Any, None], log: "Log") -> None:
    from whittlecdn.agents.runtime.process import run_process
    from whittlecdn.agents.runtime.runner import first_of

    async def main(stop: "asyncio.Event") -> None:
        await first_of(life, stop.wait())
        log.info("stopped")

    run_process(main, supervised=deployment.supervised)
