import typer

from whittlecdn.cli import output
from whittlecdn.cli.options import STUDY, JsonOption, PolicyOption, ScenarioArgument
from whittlecdn.scheduling.units import figure

app = typer.Typer()


@app.command(rich_help_panel=STUDY)
def solve(
    source: ScenarioArgument, policy: PolicyOption = "whittle", as_json: JsonOption = False
) -> None:
    """Compute a policy's exact average cost, or with `--policy optimal` the lowest possible."""
    with output.progress("Solving") as progress:
        from whittlecdn import evaluation

        solution = evaluation.solve(source, policy, progress=progress)
    if as_json:
        output.print_json(solution)
    elif solution.stable:
        error = f" (error under about {solution.error:.1g})" if solution.error else ""
        cost = f"cost {figure(solution.cost)}{error}"
        output.say(f"{solution.policy} on {source}: {cost}, by {solution.method}.")
    else:
        output.say(f"{solution.policy} on {source}: unstable: {solution.method}.")
