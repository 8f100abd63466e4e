import secrets
from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.cli import output
from whittlecdn.cli.deployment import Deployment, SpeedupOption, with_deployment
from whittlecdn.cli.options import (
    LIVE,
    MAX_SEED,
    AllowOverloadOption,
    DurationOption,
    JsonOption,
    ScenarioArgument,
    WarmupOption,
    within,
)
from whittlecdn.cli.traces import FieldOption, TraceOption, workload_for
from whittlecdn.scheduling.errors import InputError

if TYPE_CHECKING:
    import asyncio

    from whittlecdn.agents.tally import LiveResult

app = typer.Typer()

FreshSeedOption = Annotated[
    int | None,
    typer.Option(
        "--seed",
        callback=within(0, MAX_SEED),
        help="Default: a fresh one, so that generators differ.",
    ),
]
RateFactorOption = Annotated[
    float, typer.Option(callback=within(0, 1e6), help="Multiplies the scenario's arrival rates.")
]


@app.command(rich_help_panel=LIVE)
@with_deployment
def load(
    deployment: Deployment,
    source: ScenarioArgument,
    duration: DurationOption = None,
    warmup: WarmupOption = None,
    speedup: SpeedupOption = None,
    seed: FreshSeedOption = None,
    rate_factor: RateFactorOption = 1.0,
    trace: TraceOption = None,
    field: FieldOption = None,
    allow_overload: AllowOverloadOption = False,
    as_json: JsonOption = False,
) -> None:
    """Send requests to a running cluster and wait for them. `--duration inf` never stops."""
    from whittlecdn.agents.live import run_process, send_load
    from whittlecdn.agents.load import Plan
    from whittlecdn.cli import live
    from whittlecdn.scheduling.scenario_file import load_scenario
    from whittlecdn.workload.requests import Window

    if trace and rate_factor != 1:
        raise InputError("--rate-factor scales the scenario's rates, which a trace does not use")
    scenario = load_scenario(source)
    offered = scenario.scaled(rate_factor)
    live.refuse_overload(offered, allow_overload)
    workload = workload_for(offered, trace, field)
    speedup = speedup or 1.0
    window = Window.of(workload, duration, warmup, live.DEFAULT_WALL_SECONDS * speedup)
    plan = Plan(workload, window, secrets.randbits(32) if seed is None else seed)
    cluster = deployment.join(source, scenario, speedup=speedup)
    broker = deployment.address()

    async def main(stop: "asyncio.Event") -> "LiveResult":
        with output.progress("sending") as progress:
            return await send_load(
                cluster,
                plan,
                broker,
                stop,
                health_file=deployment.health_file,
                on_progress=progress,
            )

    live.print_summary(run_process(main, supervised=deployment.supervised), source, as_json)
