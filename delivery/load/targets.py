"""What a load asks real servers for: a path for each of a plan's requests."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from random import Random
from typing import NamedTuple

from whittlecdn.agents.load import Plan
from whittlecdn.delivery.contract.wire import encode_path, is_hidden, router_of
from whittlecdn.scheduling.errors import InputError, listed
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.trace import Trace

MAX_FILES = 1_000_000


class Target(NamedTuple):
    """One request to send: when, for which file type, and for which path."""

    time: float
    file: str
    path: str
    most_bytes: int | None = None
    """None asks for the whole file."""


def targets(scenario: Scenario, plan: Plan, directories: list[Path]) -> Iterator[Target]:
    """A trace's own paths and sizes, or else files of each request's type, drawn evenly."""
    names = list(scenario.files)
    if isinstance(plan.workload, Trace):
        logged = zip(plan.arrivals(), plan.workload.paths(plan.seed), strict=False)
        return (Target(time, names[at], path, math.ceil(size)) for (time, at, size), path in logged)

    if not plan.workload.request_rate:
        raise InputError("no file type has an arrival_rate to send at; give some, or use --trace")
    paths = _paths_by_type(scenario, directories)
    if bare := [name for name in names if scenario.files[name].arrival_rate and not paths[name]]:
        raise InputError(
            f"found no file to ask for of the file types {listed(bare)}; "
            "pass --directory with a copy of the files, or use --trace"
        )
    rng = Random(plan.seed)
    return (
        Target(time, names[at], rng.choice(paths[names[at]])) for time, at, _ in plan.arrivals()
    )


def _paths_by_type(scenario: Scenario, directories: list[Path]) -> dict[str | None, list[str]]:
    """The files in the directories; for a file type with none there, the paths that it names."""
    found = {path for directory in directories for path in _paths_in(directory)}
    router = router_of(scenario)
    paths: dict[str | None, list[str]] = defaultdict(list)
    for path in sorted(found):
        paths[router.file_type(encode_path(path))].append(path)
    for name, file in scenario.files.items():
        paths[name] = paths[name] or [path for path in file.paths if not path.endswith("*")]
    return paths


def _paths_in(directory: Path) -> Iterator[str]:
    count = 0
    for parent, folders, files in os.walk(directory):
        folders[:] = [name for name in folders if not is_hidden(name)]
        if (count := count + len(files)) > MAX_FILES:
            raise InputError(f"{directory}: a load draws from at most {MAX_FILES:,} files")
        for name in files:
            file = Path(parent, name)
            if not is_hidden(name) and not file.is_symlink() and file.is_file():
                yield "/" + file.relative_to(directory).as_posix()
