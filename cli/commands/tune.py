import shlex
from typing import TYPE_CHECKING

import typer

from whittlecdn.cli import output
from whittlecdn.cli.options import (
    STUDY,
    BudgetOption,
    GuardOption,
    JsonOption,
    OrderOption,
    OutputOption,
    ScenarioArgument,
    SeedOption,
)
from whittlecdn.evaluation.defaults import BUDGET_SECONDS
from whittlecdn.scheduling.units import figure
from whittlecdn.workload.requests import DEFAULT_SEED

if TYPE_CHECKING:
    from whittlecdn.evaluation import Tuning

app = typer.Typer()


@app.command(rich_help_panel=STUDY)
def tune(
    source: ScenarioArgument,
    path: OutputOption,
    budget: BudgetOption = BUDGET_SECONDS,
    seed: SeedOption = DEFAULT_SEED,
    order: OrderOption = None,
    guard: GuardOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compute better index tables for one network, to run with `--policy FILE`."""
    from whittlecdn.scheduling.scenario_file import load_scenario
    from whittlecdn.scheduling.storage import check_writable

    check_writable(path)
    scenario = load_scenario(source)
    with output.progress("Tuning") as progress:
        from whittlecdn import evaluation

        tuning = evaluation.tune(
            scenario, budget=budget, seed=seed, order=order, guard=guard, progress=progress
        )
    tuning.save(path)
    for warning in tuning.warnings:
        output.warn(warning)
    if as_json:
        output.print_json(tuning)
    else:
        _print(tuning)
        option = f"--policy {shlex.quote(str(path))}"
        output.say(f"To use it, give run, serve or simulate the option {option}")


def _print(tuning: "Tuning") -> None:
    table = output.table("policy", f"{tuning.method} cost, order {tuning.order}")
    table.add_row("tuned", figure(tuning.cost), style="bold")
    for name, cost in tuning.baselines.items():
        table.add_row(name, "unstable" if cost is None else figure(cost))
    if tuning.optimal is not None:
        table.add_row("optimal", figure(tuning.optimal))
    output.stdout.print("", table, "")
    if tuning.improved and tuning.gain is not None:
        interval = f" ± {tuning.gain_ci95:.1%}" if tuning.gain_ci95 else ""
        output.say(f"The tuned policy costs {tuning.gain:.1%}{interval} less than whittle.")
