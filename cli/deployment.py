"""The options of every command that joins a cluster. Each also reads a WHITTLECDN_ variable."""

import dataclasses
import functools
import inspect
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from whittlecdn.agents.defaults import (
    DEFAULT_CLUSTER,
    DEFAULT_LEASE_S,
    DEFAULT_QUEUE_LIMIT,
    LogFormat,
    LogLevel,
)
from whittlecdn.cli.options import within

if TYPE_CHECKING:
    from whittlecdn.agents.runtime.cluster import Cluster
    from whittlecdn.broker.address import BrokerAddress
    from whittlecdn.scheduling.scenario import Scenario

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
MAX_SPEEDUP = 1e6
# Above this many requests a second, a line for every event is more than anyone can read.
_READABLE_REQUESTS_PER_S = 20


def _variable(name: str) -> str:
    return f"WHITTLECDN_{name.upper()}"


def _option(name: str, panel: str, help: str, **more: Any) -> Any:
    flag = f"--{name.replace('_', '-')}"
    return typer.Option(flag, envvar=_variable(name), help=help, rich_help_panel=panel, **more)


SpeedupOption = Annotated[
    float | None,
    typer.Option(
        "--speedup",
        envvar=_variable("speedup"),
        callback=within(1e-9, MAX_SPEEDUP),
        help="Scenario seconds per wall-clock second. Default: 1; `run` picks a safe one.",
    ),
]
MonitorOption = Annotated[
    bool, typer.Option("--monitor", help="Also serve the live page, and print its address.")
]
MonitorPortOption = Annotated[
    int,
    typer.Option(
        "--monitor-port", callback=within(0, 65535), help="The live page's port; 0 is any free one."
    ),
]
QueueLimitOption = Annotated[
    int,
    typer.Option(
        "--queue-limit",
        envvar=_variable("queue_limit"),
        callback=within(1, 100 * DEFAULT_QUEUE_LIMIT),
        help="The most requests that a queue holds; it refuses more.",
    ),
]


@dataclass(frozen=True)
class Deployment:
    broker: Annotated[
        str | None,
        _option(
            "broker",
            "Broker",
            "mqtt://host:port, or mqtts:// for TLS. "
            f"Default: embedded for `run` and `serve`, else {DEFAULT_BROKER}.",
            metavar="URL",
        ),
    ] = None
    cluster: Annotated[
        str, _option("cluster", "Broker", "Keeps clusters on one broker apart.", metavar="NAME")
    ] = DEFAULT_CLUSTER
    username: Annotated[str | None, _option("username", "Broker", "To log in with.")] = None
    password_file: Annotated[
        Path | None,
        _option("password_file", "Broker", "Holds the password; or set WHITTLECDN_PASSWORD."),
    ] = None
    ca_file: Annotated[
        Path | None, _option("ca_file", "Broker", "Certificates to trust, for mqtts://.")
    ] = None
    lease: Annotated[
        float,
        _option(
            "lease",
            "Broker",
            "Wall-clock seconds of silence after which this process counts as dead.",
            callback=within(0.2, 300),
        ),
    ] = DEFAULT_LEASE_S
    log_level: Annotated[
        LogLevel | None,
        _option(
            "log_level",
            "Logs",
            "debug tells every event; info only who comes and goes. "
            f"Default: debug up to {_READABLE_REQUESTS_PER_S} requests a second.",
            case_sensitive=False,
        ),
    ] = None
    log_format: Annotated[
        LogFormat, _option("log_format", "Logs", "Readable or JSON lines.", case_sensitive=False)
    ] = LogFormat.TEXT
    log_dir: Annotated[
        Path | None,
        _option("log_dir", "Logs", "Also write each agent's every event to a file here."),
    ] = None
    health_file: Annotated[
        Path | None, _option("health_file", "Logs", "Touched every second while connected.")
    ] = None
    supervised: Annotated[bool, _option("supervised", "Logs", "End with stdin.", hidden=True)] = (
        False
    )
    few_filters: Annotated[
        bool, _option("few_filters", "Broker", "Subscribe by wildcard.", hidden=True)
    ] = False

    def address(self) -> "BrokerAddress":
        from whittlecdn.broker.address import BrokerAddress

        return BrokerAddress.parse(
            self.broker or DEFAULT_BROKER,
            username=self.username,
            password=os.environ.get(_variable("password")),
            password_file=self.password_file,
            ca_file=self.ca_file,
        )

    def at_rate(self, requests_per_s: float) -> "Deployment":
        """With the log level settled, for a process that will see this many requests."""
        quiet = requests_per_s > _READABLE_REQUESTS_PER_S
        level = self.log_level or (LogLevel.INFO if quiet else LogLevel.DEBUG)
        return dataclasses.replace(self, log_level=level)

    def join(self, source: str, scenario: "Scenario", **settings: Any) -> "Cluster":
        """`settings` are those of `Cluster` that are no deployment options."""
        from whittlecdn.agents.runtime.cluster import Cluster
        from whittlecdn.agents.runtime.log_output import make_log
        from whittlecdn.protocol.topics import Topics
        from whittlecdn.scheduling.storage import check_writable

        if self.health_file:
            check_writable(self.health_file)
        return Cluster(
            scenario,
            make_log(self.log_level or LogLevel.INFO, self.log_format, self.log_dir),
            lease_s=self.lease,
            topics=Topics(self.cluster),
            few_filters=self.few_filters,
            whereabouts=f"{Path(source).name}, pid {os.getpid()} on {socket.gethostname()}",
            **settings,
        )

    def for_child(self, broker: "BrokerAddress") -> dict[str, str]:
        """The environment in which a child process joins the same cluster, and ends with us."""
        child = dataclasses.replace(
            self,
            broker=self.broker or str(broker),
            health_file=None,
            supervised=True,
            few_filters=not self.broker,
        )
        environment = dict(os.environ)
        for name, value in dataclasses.asdict(child).items():
            environment.pop(_variable(name), None)
            if value is not None:
                environment[_variable(name)] = str(value)
        return environment


def with_deployment(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of `Deployment` as options, and pass them as the first argument."""
    _, *own = inspect.signature(command).parameters.values()
    shared = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(Deployment).parameters.values()
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        deployment = Deployment(**{option.name: arguments.pop(option.name) for option in shared})
        command(deployment, **arguments)

    # Typer reads both of these.
    wrapper.__dict__["__signature__"] = inspect.Signature([*own, *shared])
    wrapper.__annotations__ = {option.name: option.annotation for option in [*own, *shared]}
    return wrapper
