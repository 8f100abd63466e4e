from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.agents.defaults import DEFAULT_QUEUE_LIMIT
from whittlecdn.cli import output
from whittlecdn.cli.deployment import (
    Deployment,
    MonitorOption,
    MonitorPortOption,
    QueueLimitOption,
    SpeedupOption,
    with_deployment,
)
from whittlecdn.cli.options import (
    LIVE,
    AllowOverloadOption,
    DurationOption,
    JsonOption,
    OrderOption,
    PolicyOption,
    ScenarioArgument,
    SeedOption,
    WarmupOption,
    within,
)
from whittlecdn.cli.traces import FieldOption, TraceOption, workload_for
from whittlecdn.scheduling.order import Order
from whittlecdn.workload.requests import DEFAULT_SEED, Window

if TYPE_CHECKING:
    import asyncio

    from whittlecdn.agents.load.tally import LiveResult
    from whittlecdn.agents.runtime.cluster import Cluster

app = typer.Typer()

WorkersOption = Annotated[
    int, typer.Option(callback=within(1, 256), help="Processes to spread queues and servers over.")
]


@app.command(rich_help_panel=LIVE)
@with_deployment
def run(
    deployment: Deployment,
    source: ScenarioArgument = "trio",
    policy: PolicyOption = "whittle",
    duration: DurationOption = None,
    warmup: WarmupOption = None,
    speedup: SpeedupOption = None,
    seed: SeedOption = DEFAULT_SEED,
    trace: TraceOption = None,
    field: FieldOption = None,
    order: OrderOption = None,
    workers: WorkersOption = 1,
    queue_limit: QueueLimitOption = DEFAULT_QUEUE_LIMIT,
    monitor: MonitorOption = False,
    monitor_port: MonitorPortOption = 0,
    allow_overload: AllowOverloadOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a whole cluster on this machine, under load, and print what it cost."""
    from whittlecdn.agents.load import Plan
    from whittlecdn.agents.load.speedup import safe_speedup
    from whittlecdn.agents.runtime.process import run_process, send_load
    from whittlecdn.agents.runtime.runner import clock
    from whittlecdn.cli import live
    from whittlecdn.scheduling.policy_file import load_policy
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    live.refuse_overload(scenario, allow_overload)
    workload = workload_for(scenario, trace, field)
    safe = safe_speedup(scenario, workload.request_rate, embedded=not deployment.broker)
    speedup = speedup or safe
    # Whoever watches needs time to open the page, and its address must not scroll away.
    watched = monitor or monitor_port > 0
    wall_seconds = live.WATCHED_WALL_SECONDS if watched else live.DEFAULT_WALL_SECONDS
    default_duration = wall_seconds * min(speedup, 5 * safe)
    plan = Plan(workload, Window.of(workload, duration, warmup, default_duration), seed)
    if not watched:
        deployment = deployment.at_rate(workload.request_rate * speedup)
    cluster = deployment.join(
        source,
        scenario,
        policy=load_policy(policy, scenario),
        speedup=speedup,
        order=order or (Order.SHORTEST if trace else Order.FIFO),
        queue_limit=queue_limit,
    )

    async def main(stop: "asyncio.Event") -> "LiveResult":
        commands = _worker_commands(source, policy, seed, cluster, workers)
        beside = [] if commands else cluster.all_agents(seed, clock())
        if watched:
            commands.append(live.monitor_command(source, policy, monitor_port))
        async with live.local_cluster(deployment, commands) as broker:
            with output.progress("running") as progress:
                return await send_load(
                    cluster,
                    plan,
                    broker,
                    stop,
                    beside=beside,
                    health_file=deployment.health_file,
                    on_progress=progress,
                )

    live.print_summary(run_process(main), source, as_json)


def _worker_commands(
    source: str, policy: str, seed: int, cluster: "Cluster", workers: int
) -> list[list[str]]:
    """None for one worker, which is this process.

    A worker hosts queues or servers, not both: servers that share a process answer an index in
    one packet.
    """
    if workers == 1:
        return []
    shared = [f"--policy={policy}", f"--speedup={cluster.speedup!r}", "--allow-overload"]
    queue = [f"--order={cluster.order}", f"--queue-limit={cluster.queue_limit}"]
    server_shards = min(workers // 2, len(cluster.scenario.servers))
    queue_shards = min(workers - server_shards, len(cluster.scenario.files))
    return [
        [role, *shared, *own, f"--shard={shard + 1}/{shards}", "--", source]
        for role, own, shards in (
            ("queue", queue, queue_shards),
            ("server", [f"--seed={seed}"], server_shards),
        )
        for shard in range(shards)
    ]
