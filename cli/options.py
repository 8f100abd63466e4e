"""Arguments and options that several commands share, each defined once."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.order import REAL_GUARD, Order
from whittlecdn.scheduling.units import seconds

MAX_SEED = 2**63 - 1

# The panels of `whittlecdn --help`.
LIVE, STUDY, SCENARIOS = "Run a cluster", "Study policies", "Make and check scenarios"


def within(low: float, high: float) -> Callable[[typer.CallbackParam, float | None], float | None]:
    """A range check for options that, unlike `min` and `max`, also refuses NaN."""

    def check(param: typer.CallbackParam, value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            bounds = f"at least {low:g}" if math.isinf(high) else f"between {low:g} and {high:g}"
            raise InputError(f"{param.opts[0]} must be {bounds}, not {value}")
        return value

    return check


def time_within(low: float, high: float) -> dict[str, Any]:
    """What makes a `typer.Option` take seconds, or a time such as 5m, within that range."""

    def read(param: typer.CallbackParam, value: float | str | None) -> float | None:
        return None if value is None else within(low, high)(param, seconds(value, param.opts[0]))

    return {"parser": lambda text: text, "callback": read, "metavar": "TIME"}


ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML file, or one of pair, trio, ring, w, lopsided, mixed and n-model.",
    ),
]
PolicyOption = Annotated[
    str,
    typer.Option(
        "--policy",
        envvar="WHITTLECDN_POLICY",
        metavar="POLICY",
        help="whittle, sized, max-weight, uniform, weighted, random, uniform-busy, weighted-busy, "
        "random-busy, a Python file that defines index(replica, queue), or a file from `tune`. "
        "These cannot run live: optimal, balanced-fair, least-conn and two-choices.",
    ),
]
DurationOption = Annotated[
    float | None,
    typer.Option(
        "--duration",
        help="For how long requests arrive, in scenario time, such as 90s, 5m, 2h or 1d. "
        "Default: to suit the scenario.",
        **time_within(1e-9, math.inf),
    ),
]
WarmupOption = Annotated[
    float | None,
    typer.Option(
        "--warmup",
        help="Scenario time left out of cost and times. Default: a tenth; none for a trace.",
        **time_within(0, 1e15),
    ),
]
BudgetOption = Annotated[
    float,
    typer.Option(
        "--budget", help="About how long tuning may take.", **time_within(-math.inf, math.inf)
    ),
]
SeedOption = Annotated[
    int,
    typer.Option("--seed", callback=within(0, MAX_SEED), help="The same seed, the same requests."),
]
OrderOption = Annotated[
    Order | None,
    typer.Option(
        "--order",
        envvar="WHITTLECDN_ORDER",
        case_sensitive=False,
        help="The order within a queue. Default: shortest for traces and real files, else fifo.",
    ),
]
GuardOption = Annotated[
    float | None,
    typer.Option(
        "--guard",
        envvar="WHITTLECDN_GUARD",
        callback=within(0, 1),
        metavar="FRACTION",
        help="The part of a queue's rate that all its requests share; implies --order shortest. "
        f"Default: {REAL_GUARD} for traces and real files, else {Order.SHORTEST.guard}.",
    ),
]
ClientRateOption = Annotated[
    str | None,
    typer.Option(
        "--client-rate",
        metavar="RATE",
        help="The most that one download can take, such as 50Mbit/s, or unlimited. "
        "Default: each file type's client_rate, or no limit.",
    ),
]
AllowOverloadOption = Annotated[
    bool,
    typer.Option(
        "--allow-overload",
        envvar="WHITTLECDN_ALLOW_OVERLOAD",
        help="Go ahead even if no policy can keep up.",
    ),
]
OutputOption = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
