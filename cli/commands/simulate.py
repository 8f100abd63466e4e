import typer

from whittlecdn.cli import output
from whittlecdn.cli.experiment_options import ExperimentFlags, with_experiment
from whittlecdn.cli.options import STUDY, JsonOption, PolicyOption, ScenarioArgument
from whittlecdn.cli.record_options import RecordFlags, with_records
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.units import figure

app = typer.Typer()


@app.command(rich_help_panel=STUDY)
@with_experiment
@with_records
def simulate(
    source: ScenarioArgument,
    policy: PolicyOption = "whittle",
    *,
    experiment: ExperimentFlags,
    record: RecordFlags,
    as_json: JsonOption = False,
) -> None:
    """Simulate a policy, at millions of events a second, on any sizes or an access log."""
    from whittlecdn.scheduling.policy_file import load_policy
    from whittlecdn.scheduling.scenario_file import load_scenario

    scenario = load_scenario(source)
    chosen = load_policy(policy, scenario)
    keywords = experiment.keywords(scenario)
    with output.progress("Simulating") as progress:
        from whittlecdn import evaluation
        from whittlecdn.evaluation.growth import Stability

        result = evaluation.simulate(
            scenario, chosen, record=record.are_given, progress=progress, **keywords
        )
    record.save(result)
    if as_json:
        output.print_json(result)
        return
    interval = "" if result.ci95 is None else f" ± {figure(float(f'{result.ci95:.2g}'))}"
    verdict = {
        Stability.STABLE: f"cost {figure(result.cost)}{interval}",
        Stability.UNDECIDED: f"{result.stability}, cost ≥ {figure(result.cost)}",
        Stability.UNSTABLE: result.stability,
    }[result.stability]
    clients = f", clients at {experiment.client_rate}" if experiment.client_rate else ""
    order = Discipline(result.order, result.guard)
    output.print_result(
        result,
        f"{result.policy} on {source}: {verdict} ({result.replications} × "
        f"{figure(result.duration)} s, {order}{clients}, {result.events:,} events)",
    )
