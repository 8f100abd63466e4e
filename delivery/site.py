"""Scenarios that serve real files: checking them, their ports and directories, and making one."""

import math
import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import ValidationError

from whittlecdn.delivery.wire import is_hidden
from whittlecdn.scheduling.errors import InputError, listed
from whittlecdn.scheduling.fields import check_name, first_fault
from whittlecdn.scheduling.scenario import FileType, Scenario, Server
from whittlecdn.workload.placement import round_ring

MAX_FOLDERS = 100
"""Further top-level folders have no file type of their own."""
SLOWEST_RATE = 1000
"""In bytes per second. A lower rate is probably a mistake, such as `20` for `20 MB/s`."""
_REST = "other"


def is_servable(scenario: Scenario) -> bool:
    """`scenario.serves_files`, but an error if only some of its urls or paths are given."""
    if not scenario.serves_files:
        return False
    if missing := [name for name, server in scenario.servers.items() if not server.url]:
        raise InputError(
            f"to serve files every server needs a url; it is missing from {listed(missing)}"
        )
    require_paths(scenario)
    return True


def require_paths(scenario: Scenario) -> None:
    if missing := [name for name, file in scenario.files.items() if not file.paths]:
        raise InputError(
            f"to serve files every file type needs paths; they are missing from {listed(missing)}"
        )


def port_of(url: str) -> int:
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def check_url(url: str) -> str:
    """Validate `--url` as a scenario's urls are validated."""
    try:
        return Server(rate=1, url=url).url or url
    except ValidationError as error:
        raise InputError(f"--{first_fault(error)}") from None


def port_and_directory(
    scenario: Scenario, server: str, source: str, directory: Path | None
) -> tuple[int, Path]:
    """A server's port and directory, which `directory` overrides."""
    own = scenario.servers[server]
    assert own.url is not None
    if directory is None:
        if own.directory is None:
            raise InputError(
                f"{source}: servers.{server}.directory is missing; or pass --directory"
            )
        directory = _beside(source, own.directory)
    return port_of(own.url), directory


def directories(scenario: Scenario, source: str, directory: Path | None) -> list[Path]:
    """The directories of all the servers, unless `directory` overrides them."""
    named = {server.directory for server in scenario.servers.values() if server.directory}
    if directory and not directory.is_dir():
        raise InputError(f"--directory: {directory} is not a directory")
    return [directory] if directory else [_beside(source, name) for name in sorted(named)]


def _beside(source: str, directory: str) -> Path:
    return Path(source).parent / os.path.expanduser(directory)  # noqa: PTH111


def scenario_for_directory(directory: Path, servers: int, rate: float, replicas: int) -> Scenario:
    """A file type for each top-level folder, and one for all else, now or to come."""
    if replicas > servers:
        raise InputError(f"{replicas} replicas need at least {replicas} servers, not {servers}")
    patterns = {unicodedata.normalize("NFC", name): f"/{name}/*" for name in _folders(directory)}
    # As many as it takes to give every server something to store.
    wanted = max(len(patterns) + 1, math.ceil(servers / replicas))
    for number in range(1, 2 * wanted):
        if len(patterns) < wanted:
            patterns.setdefault(_REST if number == 1 else f"{_REST}-{number}", "/*")
    names = [f"s{number + 1}" for number in range(servers)]
    placement = round_ring(len(patterns), servers, replicas).tolist()
    return Scenario(
        servers={name: Server(rate=rate) for name in names},
        files={
            file: FileType(paths=(pattern,), servers=tuple(names[at] for at in sorted(row)))
            for (file, pattern), row in zip(patterns.items(), placement, strict=True)
        },
    )


def with_addresses(
    scenario: Scenario, directory: Path, urls: Mapping[str, str], gateway: str
) -> Scenario:
    """The scenario with its servers at `urls`, all serving `directory`, and queues at `gateway`."""
    servers = {
        name: server.model_copy(update={"url": urls[name], "directory": str(directory.absolute())})
        for name, server in scenario.servers.items()
    }
    files = {
        name: file.model_copy(update={"url": gateway}) for name, file in scenario.files.items()
    }
    return Scenario(servers=servers, files=files, cycle=scenario.cycle, crowds=scenario.crowds)


def _folders(directory: Path) -> list[str]:
    with os.scandir(directory) as entries:
        # Unlike an entry's own is_dir, this takes a link that loops as no folder.
        names = [entry.name for entry in entries if os.path.isdir(entry)]  # noqa: PTH112
    return sorted(filter(_can_name_a_type, names))[:MAX_FOLDERS]


def _can_name_a_type(name: str) -> bool:
    try:
        check_name(name)
    except InputError:
        return False
    return not is_hidden(name) and "*" not in name
