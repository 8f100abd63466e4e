"""What it costs per second to hold x requests in a queue: any increasing convex f(x)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, cast

import numpy as np
from pydantic import PlainSerializer, PlainValidator, SerializationInfo, field_validator

from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.fields import Number, Positive, Table

MAX_POWER = 10
_LENGTHS_CHECKED = 64


class PowerCost(Table):
    """f(x) = weight · x^power."""

    weight: Positive = 1.0
    power: Number = 1.0

    @field_validator("power")
    @classmethod
    def _convex(cls, power: float) -> float:
        if power < 1:
            raise InputError(f"a power of {power:g} makes the cost concave; it must be at least 1")
        if power > MAX_POWER:
            raise InputError(f"must be at most {MAX_POWER}")
        return power

    @property
    def slope(self) -> float | None:
        """The cost of each request if the cost is linear, otherwise None."""
        return self.weight if self.power == 1 else None

    def __call__(self, length: int) -> float:
        return self.weight * cast(float, length**self.power)

    def values(self, lengths: Ints) -> Floats:
        return self.weight * lengths.astype(np.float64) ** self.power

    def increments(self, lengths: Ints) -> Floats:
        """f(x+1) − f(x), without the cancellation of a plain difference at large x."""
        with np.errstate(divide="ignore"):
            kept = self.power * np.log1p(-1 / (lengths + 1))
        increments: Floats = self.values(lengths + 1) * -np.expm1(kept)
        return increments


@dataclass(frozen=True)
class CallableCost:
    """A library user's own function of the queue length."""

    function: Callable[[int], float]
    slope = None

    def __post_init__(self) -> None:
        steps = self.increments(np.arange(_LENGTHS_CHECKED))
        if not np.all(steps > 0):
            raise InputError(f"the cost must be increasing, but is not at {np.argmin(steps > 0)}")
        bends_down = steps[1:] < steps[:-1] * (1 - 1e-9)
        if bends_down.any():
            raise InputError(
                f"the cost must be convex, but is concave at {bends_down.argmax() + 1}"
            )

    def __call__(self, length: int) -> float:
        try:
            return float(self.function(length))
        except OverflowError:
            return math.inf

    def values(self, lengths: Ints) -> Floats:
        return np.array([self(length) for length in lengths.tolist()], dtype=np.float64)

    def increments(self, lengths: Ints) -> Floats:
        """f(x+1) − f(x); infinite where f overflows."""
        after = self.values(lengths + 1)
        return after - np.where(np.isinf(after), 0, self.values(lengths))


def _read(given: Any) -> PowerCost | CallableCost:
    if isinstance(given, PowerCost | CallableCost):
        return given
    if callable(given):
        return CallableCost(given)
    if isinstance(given, dict) and "callable" in given:
        raise InputError("JSON holds only a sample of a Python function; give the function itself")
    return PowerCost.model_validate(given if isinstance(given, dict) else {"weight": given})


def _write(cost: PowerCost | CallableCost, info: SerializationInfo) -> object:
    if isinstance(cost, PowerCost):
        return cost.slope or cost.model_dump()
    if info.mode_is_json():
        return {"callable": cost.values(np.arange(_LENGTHS_CHECKED)).tolist()}
    return cost.function


Cost = Annotated[PowerCost | CallableCost, PlainValidator(_read), PlainSerializer(_write)]
