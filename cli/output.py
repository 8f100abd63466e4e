"""How commands print: results on stdout; errors, warnings and progress on stderr.

Markup is off everywhere, so that users' names stay text.
"""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pydantic import BaseModel
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from whittlecdn.scheduling.units import figure
from whittlecdn.workload.result import Measures, Result, with_interval

if TYPE_CHECKING:
    from whittlecdn.evaluation.report.rows import TextTable

stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)

MOST_ROWS = 20
_WIDEST_PROSE = 100


def error(message: str) -> None:
    stderr.print(Text.assemble(("error: ", "bold red"), message), soft_wrap=True)


def warn(message: str) -> None:
    stderr.print(Text.assemble(("warning: ", "bold yellow"), message), soft_wrap=True)


def say(message: str) -> None:
    stdout.print(message, soft_wrap=True)


def explain(paragraph: str, console: Console = stdout) -> None:
    """Prose, wrapped to a width that is easy to read."""
    console.print(paragraph, width=min(console.width, _WIDEST_PROSE))


def print_json(document: BaseModel | dict[str, object]) -> None:
    data = document.model_dump(mode="json") if isinstance(document, BaseModel) else document
    sys.stdout.write(json.dumps(data, allow_nan=False) + "\n")


def table(label: str, *figures: str) -> Table:
    """A table with one column of names, then right-aligned ones."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    made.add_column(Text(label), overflow="fold")
    for heading in figures:
        made.add_column(Text(heading), justify="right", overflow="fold")
    return made


def print_table(text: "TextTable") -> None:
    stdout.print(_fitted(text.headings, text.rows), "")


def _fitted(headings: list[str], rows: list[list[str]]) -> Table:
    """A table with intervals, which lose their spaces rather than be broken over two lines."""
    widths = [max(map(cell_len, column)) for column in zip(headings, *rows, strict=True)]
    is_tight = sum(widths) + 2 * (len(widths) - 1) > stdout.width
    made = table(*headings)
    made.padding = (0, 0, 0, 1)
    for name, *cells in rows:
        made.add_row(name, *(cell.replace(" ± ", "±") if is_tight else cell for cell in cells))
    return made


def print_result(result: Result, headline: str, note: str | None = None) -> None:
    def cells(measures: Measures) -> list[str]:
        counts = measures.requests_sent, measures.requests_done, measures.requests_refused
        return [
            *(f"{count:,}" for count in counts),
            figure(measures.cost),
            with_interval(measures.mean_time, measures.mean_time_ci95),
            with_interval(measures.p99_time, measures.p99_time_ci95),
        ]

    shown = list(result.files.items())
    if len(shown) > MOST_ROWS:
        shown = sorted(shown, key=lambda item: -item[1].requests_sent)[:MOST_ROWS]
    summary = _fitted(
        ["file type", "sent", "done", "refused", "cost", "mean time", "p99 time"],
        [[name, *cells(measures)] for name, measures in [*shown, ("all", result)]],
    )
    *_, last_file, total = summary.rows
    last_file.end_section, total.style = True, "bold"

    stdout.print(f"\n{headline}\n", style="bold", soft_wrap=True)
    stdout.print(summary)
    if len(shown) < len(result.files):
        say(f"The {len(shown)} busiest of {len(result.files):,} file types; --json has them all.")
    if note:
        explain(f"\n{note}")
    for warning in result.warnings:
        stdout.print(f"\nWarning: {warning}", style="yellow", soft_wrap=True)


@contextmanager
def progress(description: str, *, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """A progress bar, on a terminal only. Yields a function to call with the fraction done."""
    from rich.progress import Progress

    hidden = not (shown and stderr.is_terminal)
    with Progress(console=stderr, transient=True, disable=hidden) as bar:
        task = bar.add_task(description, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)
