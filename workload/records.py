"""The data behind a result's averages: a row for each request, and the queue lengths they imply."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from whittlecdn.scheduling.csv_text import csv_text
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.storage import write_atomically

MAX_RECORDS = 10_000_000
_ROWS_AT_ONCE = 20_000

RECORD = np.dtype(
    [("file", "i4"), ("size", "f8"), ("arrival", "f8"), ("departure", "f8"), ("refused", "?")]
)
"""One request. `departure` is not a number unless it was done."""
RecordArray = NDArray[np.void]
"""The requests of one replication, in order of arrival."""
DataColumns = dict[str, NDArray[Any]]

_STATUSES = np.array(["done", "unfinished", "refused"], object)


def check_recordable(requests: float, replications: int = 1) -> None:
    """`requests` are those of one replication."""
    if (rows := requests * replications) > MAX_RECORDS:
        count = "has no end" if math.isinf(rows) else f"has about {rows:,.0f}"
        fewer = ", or run fewer replications" if replications > 1 else ""
        raise InputError(
            f"at most {MAX_RECORDS:,} requests can be recorded, and this run {count}; "
            f"shorten the duration{fewer}"
        )


@dataclass(frozen=True, eq=False)
class Records:
    """Every request of a run, live or simulated. Times are scenario seconds from its start."""

    files: Sequence[str]
    warmup: float
    replications: Sequence[RecordArray]

    def requests(self) -> DataColumns:
        """A row for each request, as arrays by name, which `pandas.DataFrame` takes as they are."""
        return _joined(self._requests(lambda _: None))

    def lengths(self) -> DataColumns:
        """A row for each queue at time 0, and whenever its length changes."""
        return _joined(self._lengths(lambda _: None))

    def save_requests(
        self, path: str | Path, progress: Callable[[float], None] = lambda _: None
    ) -> None:
        write_atomically(Path(path), _as_csv(self._requests(progress)))

    def save_lengths(
        self, path: str | Path, progress: Callable[[float], None] = lambda _: None
    ) -> None:
        write_atomically(Path(path), _as_csv(self._lengths(progress)))

    def _requests(self, progress: Callable[[float], None]) -> Iterator[DataColumns]:
        names = np.array(self.files, object)
        for replication, records in enumerate(self.replications):
            for part in self._parts(replication, len(records), progress):
                rows = records[part]
                arrival, departure = rows["arrival"], rows["departure"]
                yield {
                    "replication": np.full(len(rows), replication),
                    "request": np.arange(len(rows)) + part.start,
                    "file_type": names[rows["file"]],
                    "size": rows["size"],
                    "arrival": arrival,
                    "departure": departure,
                    "time": departure - arrival,
                    "status": _STATUSES[np.where(rows["refused"], 2, np.isnan(departure))],
                    "warmup": arrival < self.warmup,
                }

    def _lengths(self, progress: Callable[[float], None]) -> Iterator[DataColumns]:
        names = np.array(self.files, object)
        for replication, records in enumerate(self.replications):
            files, times, lengths = _changes_of_length(records, len(names))
            for part in self._parts(replication, len(times), progress):
                yield {
                    "replication": np.full(len(times[part]), replication),
                    "file_type": names[files[part]],
                    "time": times[part],
                    "length": lengths[part],
                }

    def _parts(
        self, replication: int, rows: int, progress: Callable[[float], None]
    ) -> Iterator[slice]:
        """At least one, so that a table with no rows still has its columns."""
        for start in range(0, rows := max(rows, 1), _ROWS_AT_ONCE):
            progress((replication + start / rows) / len(self.replications))
            yield slice(start, start + _ROWS_AT_ONCE)


def _changes_of_length(records: RecordArray, file_types: int) -> tuple[NDArray[Any], ...]:
    """The file types, the times and the new lengths, by file type and then by time."""
    came, left = ~records["refused"], ~np.isnan(records["departure"])
    every_file = np.arange(file_types, dtype=RECORD["file"])
    files = np.concatenate([every_file, records["file"][came], records["file"][left]])
    times = np.concatenate(
        [np.zeros(file_types), records["arrival"][came], records["departure"][left]]
    )
    steps = np.repeat(np.array([0, 1, -1], np.int8), [file_types, came.sum(), left.sum()])
    order = np.lexsort((times, files))
    files, times, lengths = files[order], times[order], steps[order].cumsum()
    # The sum runs on through all file types, so take off what the earlier ones left unfinished.
    lengths -= lengths[order < file_types][files]
    # Changes at one moment are one change.
    last = np.append((times[:-1] != times[1:]) | (files[:-1] != files[1:]), True)
    return files[last], times[last], lengths[last]


def _joined(parts: Iterable[DataColumns]) -> DataColumns:
    parts = list(parts)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _as_csv(parts: Iterable[DataColumns]) -> Iterator[bytes]:
    for number, part in enumerate(parts):
        if number == 0:
            yield csv_text([part.keys()]).encode()
        yield csv_text(zip(*map(_cells, part.values()), strict=True)).encode()


def _cells(column: NDArray[Any]) -> Any:
    """What is not a number becomes None, and so an empty cell."""
    return np.ma.masked_array(column, column.dtype == float and np.isnan(column)).tolist()
