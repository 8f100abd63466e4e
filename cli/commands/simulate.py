from typing import Annotated

import typer

from whittlecdn.cli import output
from whittlecdn.cli.options import (
    STUDY,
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
from whittlecdn.scheduling.units import figure
from whittlecdn.workload.requests import DEFAULT_SEED

app = typer.Typer()

ReplicationsOption = Annotated[
    int | None,
    typer.Option("--replications", help="Independent runs. Default: 10, or 1 of a trace."),
]
DelayOption = Annotated[
    float,
    typer.Option(
        "--delay",
        callback=within(0, 1e15),
        help="Scenario seconds from a change in a queue until its servers act on it.",
    ),
]


@app.command(rich_help_panel=STUDY)
def simulate(
    source: ScenarioArgument,
    policy: PolicyOption = "whittle",
    duration: DurationOption = None,
    warmup: WarmupOption = None,
    seed: SeedOption = DEFAULT_SEED,
    replications: ReplicationsOption = None,
    traces: TraceOption = None,
    fields: FieldOption = None,
    order: OrderOption = None,
    delay: DelayOption = 0.0,
    allow_overload: AllowOverloadOption = False,
    as_json: JsonOption = False,
) -> None:
    """Simulate a policy, at millions of events a second, on any sizes or an access log."""
    from whittlecdn.scheduling.policy_file import load_policy
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    chosen = load_policy(policy, scenario)
    workload = workload_for(scenario, traces, fields)
    with output.progress("Simulating") as progress:
        from whittlecdn import evaluation

        result = evaluation.simulate(
            scenario,
            chosen,
            duration=duration,
            warmup=warmup,
            seed=seed,
            replications=replications,
            order=order,
            workload=workload,
            delay=delay,
            allow_overload=allow_overload,
            progress=progress,
        )
    if as_json:
        output.print_json(result)
        return
    interval = "" if result.ci95 is None else f" ± {figure(float(f'{result.ci95:.2g}'))}"
    verdict = f"cost {figure(result.cost)}{interval}" if result.stable else "unstable"
    output.print_result(
        result,
        f"{result.policy} on {source}: {verdict} ({result.replications} × "
        f"{figure(result.duration)} s, {result.order}, {result.events:,} events)",
    )
