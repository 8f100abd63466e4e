from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.agents.defaults import DEFAULT_QUEUE_LIMIT, LogFormat, LogLevel
from whittlecdn.agents.runtime.reloader import Reloader
from whittlecdn.cli import output
from whittlecdn.cli.cluster_options import (
    QueueLimitOption,
    SpeedupOption,
    with_deployment,
    with_monitoring,
)
from whittlecdn.cli.options import (
    LIVE,
    AllowOverloadOption,
    DurationOption,
    GuardOption,
    JsonOption,
    OrderOption,
    PolicyOption,
    ScenarioArgument,
    SeedOption,
    WarmupOption,
    within,
)
from whittlecdn.cli.record_options import RecordFlags, with_records
from whittlecdn.cli.traces import FieldOption, TraceOption, workload_for
from whittlecdn.deploy.deployment import Deployment, Monitoring
from whittlecdn.scheduling.order import Discipline
from whittlecdn.workload.requests import DEFAULT_SEED, Window

if TYPE_CHECKING:
    import asyncio

app = typer.Typer()

WorkersOption = Annotated[
    int, typer.Option(callback=within(1, 256), help="Processes to spread queues and servers over.")
]
TerminalOption = Annotated[
    bool | None,
    typer.Option(
        "--terminal/--no-terminal",
        help="Show a live view in place of the log, and keep the log in files. "
        "Default: on a terminal, unless a log level, --json or --monitor is given.",
    ),
]


@app.command(rich_help_panel=LIVE)
@with_deployment
@with_monitoring
@with_records
def run(
    source: ScenarioArgument = "trio",
    policy: PolicyOption = "whittle",
    duration: DurationOption = None,
    warmup: WarmupOption = None,
    speedup: SpeedupOption = None,
    seed: SeedOption = DEFAULT_SEED,
    trace: TraceOption = None,
    field: FieldOption = None,
    order: OrderOption = None,
    guard: GuardOption = None,
    workers: WorkersOption = 1,
    queue_limit: QueueLimitOption = DEFAULT_QUEUE_LIMIT,
    allow_overload: AllowOverloadOption = False,
    as_json: JsonOption = False,
    terminal: TerminalOption = None,
    *,
    record: RecordFlags,
    monitoring: Monitoring,
    deployment: Deployment,
) -> None:
    """Run a whole cluster on this machine, under load, and print what it cost."""
    reloader = Reloader()
    from whittlecdn.agents.load import Plan
    from whittlecdn.agents.load.speedup import safe_speedup
    from whittlecdn.agents.runtime.process import run_process
    from whittlecdn.cli import live, narration
    from whittlecdn.deploy.modelled import run_under_load
    from whittlecdn.scheduling.policy_file import load_policy
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    scenario.require_rates("`run`")
    live.refuse_overload(scenario, allow_overload)
    live.warn_of_ignored_client_rates(scenario)
    workload = workload_for(scenario, trace, field)
    safe = safe_speedup(scenario, workload.request_rate, embedded=not deployment.broker)
    speedup = speedup or safe
    # Whoever watches needs time to open the page, and its address must not scroll away.
    watched = monitoring.is_wanted
    wall_seconds = live.WATCHED_WALL_SECONDS if watched else live.DEFAULT_WALL_SECONDS
    default_duration = wall_seconds * min(speedup, 5 * safe)
    window = Window.of(workload, duration, warmup, default_duration)
    plan = Plan(workload, window, seed, record.are_given)
    is_narrated = _is_for_a_person(deployment, as_json)
    requests_per_s = workload.request_rate * speedup
    if terminal is None:
        is_free = output.stderr.is_terminal and not output.stderr.is_dumb_terminal
        terminal = is_free and is_narrated and not (watched or deployment.log_level)
    if terminal:
        deployment = deployment.with_logs_in_files(requests_per_s)
    elif not watched:
        deployment = deployment.with_log_level_for(requests_per_s)
    cluster = deployment.join(
        source,
        scenario,
        policy=load_policy(policy, scenario),
        speedup=speedup,
        discipline=Discipline.of(order, guard, real=bool(trace)),
        queue_limit=queue_limit,
    )

    def introduce() -> None:
        if is_narrated:
            narration.introduce(source, cluster, plan, deployment.log_dir)

    async def main(stop: "asyncio.Event") -> None:
        async with narration.simulating(cluster, plan, wanted=not as_json) as simulation:
            with output.progress("running", shown=not terminal) as progress:
                result = await run_under_load(
                    deployment,
                    cluster,
                    plan,
                    stop,
                    source=source,
                    policy=policy,
                    workers=workers,
                    monitoring=monitoring,
                    terminal=terminal,
                    warn=output.warn,
                    on_start=introduce,
                    on_progress=progress,
                    reloader=reloader,
                )
            live.report(result, source, as_json, record)
            if simulation:
                await narration.interpret(result, simulation, stop)
        if terminal and is_narrated:
            narration.point_to_logs(deployment.log_dir)

    run_process(main)


def _is_for_a_person(deployment: Deployment, as_json: bool) -> bool:
    """Whether prose is welcome on stderr: no program reads it, and nobody asked for quiet."""
    is_quiet = deployment.log_level in {LogLevel.WARNING, LogLevel.ERROR}
    return not (as_json or is_quiet or deployment.log_format is LogFormat.JSON)
