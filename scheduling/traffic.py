"""How a scenario departs from the model: other sizes, changing arrival rates, and outages."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from whittlecdn.scheduling.errors import InputError, unknown
from whittlecdn.scheduling.fields import (
    Duration,
    Instant,
    Name,
    NonNegative,
    Number,
    Positive,
    Table,
)

Distribution = Literal["exponential", "fixed", "lognormal", "pareto"]
MAX_CROWD_FACTOR = 1000


def _known_distribution(given: object) -> object:
    if str(given).lower() not in get_args(Distribution):
        raise InputError(unknown("distribution", str(given), get_args(Distribution)))
    return str(given).lower()


class Sizes(Table):
    """The distribution of a file type's sizes around their mean."""

    distribution: Annotated[Distribution, BeforeValidator(_known_distribution)] = "exponential"
    sigma: Annotated[Positive, Field(le=5)] = 1.5
    """Lognormal only: the standard deviation of ln(size)."""
    shape: Annotated[Number, Field(gt=1)] = 1.5
    """Pareto only: the tail's exponent. At 1 or below there is no mean."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"distribution": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _parameters_apply(self) -> Self:
        for key, owner in (("sigma", "lognormal"), ("shape", "pareto")):
            if self.distribution != owner and getattr(self, key) != Sizes.model_fields[key].default:
                raise InputError(f"{key} belongs to {owner} sizes, not {self.distribution}")
        return self


class Cycle(Table):
    """Every arrival rate is multiplied by 1 + swing · sin(2πt / period)."""

    period: Duration = 86_400.0
    swing: Annotated[NonNegative, Field(le=1)]


class Episode(Table):
    """Something that happens once, counted from the moment when the requests begin."""

    start: Instant
    duration: Duration

    @property
    def end(self) -> float:
        return self.start + self.duration


class Outage(Episode):
    """For a while, a server is down."""

    server: Name


class Crowd(Episode):
    """A flash crowd: for a while, the arrival rates of `files` (default: all) are multiplied."""

    factor: Annotated[NonNegative, Field(le=MAX_CROWD_FACTOR)]
    files: tuple[Name, ...] = ()
