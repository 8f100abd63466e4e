"""A scenario: the servers, the file types, and which is stored where."""

import hashlib
import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from whittlecdn.scheduling.costs import Cost, PowerCost
from whittlecdn.scheduling.errors import InputError, listed, quoted, unknown
from whittlecdn.scheduling.fields import (
    ArrivalRate,
    Name,
    OneOrMore,
    Rate,
    Size,
    Table,
    format_version,
    positive,
)
from whittlecdn.scheduling.routing import check_pattern
from whittlecdn.scheduling.traffic import Crowd, Cycle, Sizes
from whittlecdn.scheduling.web import MAX_ENTRIES, Web

SCENARIO_VERSION = 1
MAX_FILE_TYPES = 100_000
MAX_SERVERS = 10_000
MAX_REPLICAS = 1_000
MAX_CROWDS = 100
MAX_REVISION_DIGITS = 15
DEFAULT_CONNECTIONS, MAX_CONNECTIONS = 4, 32
UNCAPPED = 1e15
"""The rate of an upstream that declares none: more than any network carries."""

_HOST_PATTERN = re.compile(r"((\*\.)?[\w-]+(\.[\w-]+)*|\[[0-9a-fA-F:]+\])(:\d{1,5})?", re.ASCII)


def _check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in {"http", "https"} and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"{quoted(url)} is not a URL such as 'http://host:9001'")
    return url.rstrip("/")


def _check_upstream(url: str) -> str:
    url = url.strip()
    if "?" in url or "#" in url or not url.isprintable():
        raise InputError("must be the URL of a folder, with no query, such as 'https://host/pub'")
    try:
        if "@" not in urlsplit(folder := _check_url(url)).netloc:
            return folder
    except InputError:
        # That error quotes the URL, and a password may be what made it invalid.
        if "@" not in url:
            raise
    raise InputError("a login does not go in the URL, but in a credentials file")


def _check_host_pattern(pattern: str) -> str:
    if not _HOST_PATTERN.fullmatch(pattern):
        raise InputError(f"{quoted(pattern)} is not a host such as 'cdn.example' or '*.example'")
    return pattern.lower()


def _check_revision(given: object) -> object:
    if not re.fullmatch(rf"\d{{1,{MAX_REVISION_DIGITS}}}(\.0)?", str(given), re.ASCII):
        raise InputError(
            f"must be a whole number of up to {MAX_REVISION_DIGITS} digits, not {quoted(given)}"
        )
    return given


class Server(Table):
    """A `[servers.NAME]` table."""

    rate: Rate = UNCAPPED
    """Work per second. Only a server with an upstream may leave it out."""
    url: Annotated[str, AfterValidator(_check_url)] | None = None
    """Where queues fetch real bytes from this server."""
    directory: str | None = None
    """Where this server keeps real files."""
    upstream: Annotated[str, AfterValidator(_check_upstream)] | None = None
    """The web server that it fetches them from, in place of a directory."""
    connections: Annotated[int, Field(ge=1, le=MAX_CONNECTIONS, strict=True)] = DEFAULT_CONNECTIONS
    """How many ranges it asks of its upstream at once."""
    credentials_file: str | None = None
    ca_file: str | None = None
    redirect_hosts: Annotated[
        OneOrMore[Annotated[str, AfterValidator(_check_host_pattern)]],
        Field(max_length=MAX_ENTRIES),
    ] = ()
    """The other hosts to which its upstream may redirect it."""

    @model_validator(mode="after")
    def _keys_suit_its_kind(self) -> Self:
        if self.upstream and self.directory:
            raise InputError("has both an upstream and a directory; give one")
        if not self.upstream:
            if "rate" not in self.model_fields_set:
                raise InputError("rate is missing")
            for key in "connections", "credentials_file", "ca_file", "redirect_hosts":
                if getattr(self, key) != Server.model_fields[key].default:
                    raise InputError(f"{key} is only for a server with an upstream")
        return self

    @property
    def declared_rate(self) -> float | None:
        """None for an upstream whose speed is only ever measured."""
        return None if self.upstream and self.rate == UNCAPPED else self.rate


class FileType(Table):
    """A `[files.NAME]` table: files that share one queue, one cost and one set of servers."""

    arrival_rate: ArrivalRate = 0.0
    """Requests per second. Only a file type with paths may leave it out, to have it estimated."""
    mean_size: Size = 1.0
    cost: Cost = PowerCost()
    servers: Annotated[OneOrMore[Name], Field(max_length=MAX_REPLICAS)]
    sizes: Sizes = Sizes()
    client_rate: Rate | None = None
    """The most that one download can take, in work per second. By default, there is no limit."""
    paths: OneOrMore[Annotated[str, AfterValidator(check_pattern)]] = ()
    """The URL paths that belong to this file type; see `routing`."""
    url: Annotated[str, AfterValidator(_check_url)] | None = None
    """Where its queue accepts clients, and where other queues forward its paths."""

    @field_validator("servers")
    @classmethod
    def _distinct_replicas(cls, servers: tuple[str, ...]) -> tuple[str, ...]:
        if not servers:
            raise InputError("must name at least one server")
        server, count = Counter(servers).most_common(1)[0]
        if count > 1:
            raise InputError(f"duplicate replica: {quoted(server)} is listed {count} times")
        return servers

    @model_validator(mode="after")
    def _rate_is_known(self) -> Self:
        if not self.paths and "arrival_rate" not in self.model_fields_set:
            raise InputError("arrival_rate is missing")
        return self

    @property
    def work_rate(self) -> float:
        """Work offered per second."""
        return self.arrival_rate * self.mean_size

    @property
    def first_cost(self) -> float:
        """What a request adds to the cost of an empty queue."""
        return self.cost(1) - self.cost(0)

    @property
    def estimated(self) -> frozenset[str]:
        """The keys that the scenario leaves for the queue to estimate from its own traffic."""
        keys = frozenset({"arrival_rate", "mean_size"} if self.paths else ())
        return keys - self.model_fields_set


class Competition(NamedTuple):
    """What the scenario tells of all the file types that share one server."""

    same_servers: bool
    """Whether they are all stored on one and the same set of servers."""
    least_cost: float
    """The least `first_cost` among them."""


class Scenario(Table):
    """A network and its traffic, in the order of the file: ties go to the earlier file type."""

    version: Annotated[int, format_version(SCENARIO_VERSION)] = SCENARIO_VERSION
    revision: Annotated[int, BeforeValidator(_check_revision)] = 0
    """Raised by whoever changes a running cluster, to show that the difference is meant."""
    servers: Annotated[dict[Name, Server], Field(min_length=1, max_length=MAX_SERVERS)]
    files: Annotated[dict[Name, FileType], Field(min_length=1, max_length=MAX_FILE_TYPES)]
    cycle: Cycle | None = None
    crowds: Annotated[tuple[Crowd, ...], Field(max_length=MAX_CROWDS)] = ()
    web: Web = Web()

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        for name, file in self.files.items():
            for server in file.servers:
                if server not in self.servers:
                    fault = unknown("server", server, self.servers)
                    raise InputError(f"files.{name}.servers: {fault}")
        for crowd in self.crowds:
            for name in crowd.files:
                if name not in self.files:
                    raise InputError(f"crowds.files: {unknown('file type', name, self.files)}")
        return self

    @model_validator(mode="after")
    def _authority_is_an_upstream(self) -> Self:
        self.web.check_authority(server.upstream for server in self.servers.values())
        return self

    @cached_property
    def stored_on(self) -> dict[str, list[str]]:
        """The file types of each server, in the order that breaks ties."""
        stored: dict[str, list[str]] = {server: [] for server in self.servers}
        for name, file in self.files.items():
            for server in file.servers:
                stored[server].append(name)
        return stored

    @cached_property
    def competition(self) -> dict[str, Competition]:
        """For each server that stores anything."""
        sets = {name: frozenset(file.servers) for name, file in self.files.items()}
        costs = {name: file.first_cost for name, file in self.files.items()}
        return {
            server: Competition(len({sets[f] for f in files}) == 1, min(costs[f] for f in files))
            for server, files in self.stored_on.items()
            if files
        }

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that agents must agree on. Comments, spelling and local keys are out."""
        shared = self.model_dump_json(
            include={
                "servers": {"__all__": {"rate"}},
                "files": {"__all__": {"arrival_rate", "mean_size", "cost", "servers", "paths"}},
            }
        )
        return hashlib.sha256(shared.encode()).hexdigest()[:12]

    @property
    def serves_files(self) -> bool:
        """Whether it is meant to move real bytes: it has upstreams, or else urls and paths."""
        has_urls = any(server.url for server in self.servers.values())
        return self.has_upstreams or (has_urls and any(file.paths for file in self.files.values()))

    @property
    def has_upstreams(self) -> bool:
        return any(server.upstream for server in self.servers.values())

    def total_arrival_rate(self, files: Iterable[str] | None = None) -> float:
        """Requests per second for those file types together; by default, for all."""
        names = self.files if files is None else files
        return math.fsum(self.files[name].arrival_rate for name in names)

    @property
    def median_rate(self) -> float:
        """The rate of a typical server, which clients' rates are measured against."""
        return statistics.median(server.rate for server in self.servers.values())

    @property
    def has_unequal_costs(self) -> bool:
        return len({file.cost for file in self.files.values()}) > 1

    @property
    def limits_clients(self) -> bool:
        return any(file.client_rate for file in self.files.values())

    def with_client_rate(self, rate: float | str | None) -> Self:
        """The same network with that limit, or with none, on every download."""
        is_unlimited = rate is None or str(rate).lower() == "unlimited"
        limit = None if is_unlimited else positive(rate, "the client rate")
        return self._with_files(lambda *_: {"client_rate": limit})

    def scaled(self, factor: float | dict[str, float]) -> Self:
        """The same network with every arrival rate, or the named ones, multiplied."""
        factors = factor if isinstance(factor, dict) else dict.fromkeys(self.files, factor)
        for name, each in factors.items():
            if name not in self.files:
                raise InputError(f"cannot scale: {unknown('file type', str(name), self.files)}")
            if not 0 <= each < math.inf:
                raise InputError(f"cannot scale by {each:g}: a factor is finite and at least 0")
        return self._with_files(
            lambda name, file: {"arrival_rate": file.arrival_rate * factors.get(name, 1)}
        )

    def replaced(self, **tables: Any) -> Self:
        """Unlike `model_copy`, this validates, and carries no cached property over."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | tables)

    def require_rates(self, purpose: str) -> None:
        """For what cannot work from speeds that are only measured as files are served."""
        if bare := [name for name, server in self.servers.items() if not server.declared_rate]:
            raise InputError(
                f"{purpose} needs every server's rate; it is missing from {listed(bare)}"
            )

    def _with_files(self, changes: Callable[[str, FileType], dict[str, Any]]) -> Self:
        files = {
            name: file.model_copy(update=changes(name, file)) for name, file in self.files.items()
        }
        return self.replaced(files=files)
