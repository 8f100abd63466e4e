"""The options that name access logs, and the workload that they stand for."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.scheduling.errors import InputError

if TYPE_CHECKING:
    from whittlecdn.scheduling.scenario import Scenario
    from whittlecdn.workload.requests import Workload

TraceOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--trace",
        metavar="LOG",
        readable=False,
        help="Replay this access log, folder of logs or quoted pattern; - is stdin. Repeatable.",
    ),
]
FieldOption = Annotated[
    list[str] | None,
    typer.Option(
        "--field",
        metavar="NAME=VALUE",
        help="What detection cannot tell of a log: the field of time, date, method, path, status, "
        "size or duration (size=bytes_out); the server's format string (format='$msec $uri …'); "
        "or dates=day-first, zone=Europe/Paris, unit=ms, decimal=comma, duration_unit=ms.",
    ),
]


def workload_for(
    scenario: "Scenario",
    traces: list[Path] | None,
    fields: list[str] | None,
    only: Collection[str] = (),
) -> "Workload":
    """The logs' requests, or the scenario's own synthetic ones if there are no logs.

    `only` leaves out the logs' requests for other file types.
    """
    if not traces:
        from whittlecdn.workload.synthetic import Synthetic

        if fields:
            raise InputError("--field describes a log, but there is no --trace")
        return Synthetic(scenario)

    from whittlecdn.workload.logs.hints import Hints
    from whittlecdn.workload.logs.reader import Logs
    from whittlecdn.workload.trace import Trace

    return Trace(scenario, Logs(traces, Hints.parse(fields or [])), only)
