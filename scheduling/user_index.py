"""A user's own function `index(replica, queue)`: what it sees, and how its failures are told."""

import math
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from types import MappingProxyType
from typing import NoReturn, Self, cast

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import PLAIN_TIER, BidTable, Replica
from whittlecdn.scheduling.errors import InputError, NotSolvableError, quoted

DECLINED = math.inf
_LONGEST_COMPLAINT = 300
_PACKAGE, _CALLERS = Path(__file__).parents[1], ("scheduling", "evaluation/simulator", "monitor")


@dataclass(frozen=True, slots=True)
class QueueState:
    """What a queue knows as a request arrives or departs. Times are in scenario seconds."""

    length: int
    left: float
    """The work left in the leading request."""
    total_left: float
    oldest: float
    """When the oldest request arrived."""
    time: float
    rates: Mapping[str, float]
    """Of its live servers."""
    idle: Mapping[str, float]
    """For each of those, the fraction of the recent past in which no queue wanted it."""

    def __post_init__(self) -> None:
        # The caller goes on using these, whatever the function tries.
        object.__setattr__(self, "rates", MappingProxyType(self.rates))
        object.__setattr__(self, "idle", MappingProxyType(self.idle))

    @property
    def age(self) -> float:
        return self.time - self.oldest


IndexFunction = Callable[[Replica, QueueState], float | None]


class PolicyError(InputError):
    """A user's policy raised an exception, or gave something that is no index."""


@dataclass(frozen=True, eq=False)
class UserIndex:
    """Calls the function, and gives a float or raises `PolicyError`, whatever the function does."""

    name: str
    function: IndexFunction

    def __call__(self, replica: Replica, queue: QueueState) -> float:
        try:
            value = self.function(replica, queue)
            if value is None:
                return DECLINED
            if hasattr(value, "__float__") and not math.isnan(value):
                return max(float(value), -sys.float_info.max)
            complaint = f"it returned {quoted(value)}, where a number or None was expected"
        except (Exception, SystemExit) as error:
            complaint = described(error)
        raise PolicyError(
            f"policy {self.name}: the index of {replica.file} on {replica.server} failed "
            f"at length {queue.length}: {complaint}"
        )

    def at_length(self, replica: Replica, length: int) -> float:
        """Raises `NotSolvableError` if the index depends on more."""
        queue = _LengthOnly(length, replica.rates)
        try:
            value = self(replica, cast(QueueState, queue))
        except _WithheldError:
            value = math.nan
        # Asking the queue also catches a function that swallows every exception.
        if queue.withheld:
            raise NotSolvableError(
                f"there is no exact solution: {self.name} reads queue.{queue.withheld}, "
                "and the solver sees only lengths; use `simulate`"
            )
        return value

    def table(self, replica: Replica) -> BidTable:
        def compute(upto: int) -> Floats:
            return np.array([self.at_length(replica, x) for x in range(1, upto + 1)])

        return BidTable(PLAIN_TIER, compute)

    def afresh(self) -> Self:
        """Without what it has stored in earlier calls, if it comes from a file."""
        reloaded = getattr(self.function, "reloaded", None)
        return type(self)(self.name, reloaded()) if reloaded else self


@dataclass(frozen=True)
class OfLength:
    """Makes an index function of `index(replica, length)`."""

    __wrapped__: Callable[[Replica, int], float | None]

    def __call__(self, replica: Replica, queue: QueueState) -> float | None:
        return self.__wrapped__(replica, queue.length)


def described(error: BaseException) -> str:
    """An exception in a user's code, with the last line of theirs that it passed through."""
    text = f"{type(error).__name__}: {error}".rstrip(": ")[:_LONGEST_COMPLAINT]
    if isinstance(error, AttributeError) and error.name:
        known = (name for name in dir(error.obj) if not name.startswith("_"))
        if near := get_close_matches(error.name, list(known), n=1):
            text += f"; did you mean {near[0]!r}?"
    frames = traceback.extract_tb(error.__traceback__)
    theirs = next((frame.filename for frame in frames if not _is_ours(frame.filename)), None)
    lines = [frame.lineno for frame in frames if frame.filename == theirs]
    return f"{theirs}, line {lines[-1]}: {text}" if lines else text


def _is_ours(filename: str) -> bool:
    return Path(filename).parent in {_PACKAGE / folder for folder in _CALLERS}


class _WithheldError(BaseException):
    """Not an `Exception`, so that it passes through the user's handlers."""


class _LengthOnly:
    """Stands for a `QueueState` of which only the length is known."""

    def __init__(self, length: int, rates: Mapping[str, float]) -> None:
        self.length, self.rates = length, MappingProxyType(rates)
        self.withheld: str | None = None

    def __getattr__(self, name: str) -> NoReturn:
        if not hasattr(QueueState, name):
            complaint = f"'QueueState' object has no attribute {name!r}"
            raise AttributeError(complaint, name=name, obj=QueueState)
        self.withheld = self.withheld or name
        raise _WithheldError
