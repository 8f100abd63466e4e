from pathlib import Path
from typing import Annotated, Any

import typer

from whittlecdn.cli import output
from whittlecdn.cli.experiment_options import PoliciesOption, RunFlags, with_run
from whittlecdn.cli.options import STUDY, BudgetOption, JsonOption, ScenarioArgument
from whittlecdn.evaluation.defaults import COMPARISON_BUDGET_SECONDS
from whittlecdn.evaluation.parallel import CORES

app = typer.Typer()

_USUAL_WORKERS = 8


def _values(flag: str, meaning: str) -> Any:
    return typer.Option(flag, metavar="A,B,…", help=meaning, rich_help_panel="What to vary")


@app.command(rich_help_panel=STUDY)
@with_run
def sweep(
    source: ScenarioArgument,
    policies: PoliciesOption = None,
    load: Annotated[
        list[str] | None, _values("--load", "Loads to scale all traffic to, such as 0.5,0.8.")
    ] = None,
    delay: Annotated[
        list[str] | None, _values("--delay", "Times until servers act, such as 0,20ms,1s.")
    ] = None,
    client_rate: Annotated[
        list[str] | None,
        _values("--client-rate", "Limits on a download, such as 10MB/s,50MB/s,unlimited."),
    ] = None,
    capacity: Annotated[
        list[str] | None, _values("--capacity", "Factors on every server's rate, such as 1,1.5,2.")
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=LIMIT",
            help="Find the least capacity that meets this: p99=2s, mean=500ms or cost=10.",
        ),
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Write a row for each run here.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Write a plot with 95% bands here: .svg, .png or .pdf.")
    ] = None,
    *,
    run: RunFlags,
    budget: BudgetOption = COMPARISON_BUDGET_SECONDS,
    workers: Annotated[
        int | None,
        typer.Option(help=f"Processes to run in. Default: one a core, up to {_USUAL_WORKERS}."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate policies over a range of loads, delays, client rates and capacities.

    Without --policy, they are whittle, sized, max-weight and least-conn.
    """
    from whittlecdn.scheduling.scenario_file import load_scenario
    from whittlecdn.scheduling.storage import check_writable

    for path in filter(None, [csv, plot]):
        check_writable(path)
    if plot:
        from whittlecdn.evaluation.report.sweep_plots import image_format

        image_format(plot)
    scenario = load_scenario(source)
    keywords = run.keywords(scenario)
    varied = {"load": load, "delay": delay, "client_rate": client_rate, "capacity": capacity}
    keywords |= {name: ",".join(lists) for name, lists in varied.items() if lists}
    with output.progress("Sweeping") as progress:
        from whittlecdn.evaluation import contenders, sweeping
        from whittlecdn.evaluation.report import sweep_rows

        result = sweeping.sweep(
            scenario,
            policies or contenders.YARDSTICKS,
            target=target,
            budget=budget,
            workers=min(CORES, _USUAL_WORKERS) if workers is None else workers,
            progress=progress,
            **keywords,
        )
    if as_json:
        output.print_json(result)
    else:
        for text in sweep_rows.tables(result):
            output.print_table(text)
        for note in sweep_rows.notes(result):
            output.explain(note)
    if csv:
        result.save_csv(csv)
    if plot:
        result.save_plot(plot)
