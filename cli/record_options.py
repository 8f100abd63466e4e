"""The options that write the data behind a result, which `simulate`, `run` and `load` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from whittlecdn.cli import output
from whittlecdn.cli.option_groups import option_group
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.storage import check_writable
from whittlecdn.workload.result import Result

RequestsCsvOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a row for each request here.")
]
LengthsCsvOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the queue lengths over time here.")
]


@dataclass(frozen=True)
class RecordFlags:
    """Where to write `Result.records`. The paths are checked before any work is done."""

    requests_csv: RequestsCsvOption = None
    lengths_csv: LengthsCsvOption = None

    def __post_init__(self) -> None:
        paths = [path for path in (self.requests_csv, self.lengths_csv) if path]
        for path in paths:
            check_writable(path)
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("--requests-csv and --lengths-csv name the same file")

    @property
    def are_given(self) -> bool:
        return bool(self.requests_csv or self.lengths_csv)

    def save(self, result: Result) -> None:
        if not (records := result.records):
            return
        savers = (
            (self.requests_csv, records.save_requests),
            (self.lengths_csv, records.save_lengths),
        )
        for path, save in savers:
            if path:
                with output.progress("Writing") as progress:
                    save(path, progress)


with_records = option_group(RecordFlags)
