"""Turns a user's index function into straight-line arithmetic that the compiled loop can run.

The function is called with its real `replica`, and with a queue whose numbers are *symbols* that
record what is done with them. At a branch on a symbol, it is called again for each outcome. So
whatever depends only on the scenario may be any Python at all, and becomes a constant.

A branch that cannot be recorded gives NaN, as does arithmetic that Python would refuse. The
simulator then asks the function itself, which is slow but gives the right value or the right error.
"""

import contextlib
import functools
import inspect
import math
import numbers
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NoReturn, cast

from whittlecdn.evaluation.simulator.state import FIELDS, NONE, Operation, Register
from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.user_index import DECLINED, QueueState, UserIndex, described

_MOST_CALLS = 200
"""For one replica. A loop that runs until a symbol says so would never end."""

Instruction = tuple[Operation, int, int, int, int]
"""What to do, the registers of up to three operands, and the register of the result."""


class Tracer:
    """Gives each distinct value a register, so that a file type's replicas share their work."""

    def __init__(self, index: UserIndex, registers: Register) -> None:
        self.values = [math.nan] * registers.end
        """What each register starts with."""
        self.obstacle = "it has too many branches"
        """Why the function is still asked, if it is."""
        self._index, self._registers = index, registers
        self._instructions: dict[int, Instruction] = {}
        self._known: dict[object, int] = {}
        self._outcomes: dict[int, bool] = {}
        self._interruption: BaseException | None = None
        self._calls = 0

    def program(self, servers: Sequence[str], replicas: Sequence[Replica]) -> list[Instruction]:
        """Writes the indices of `replicas`, which are those of a file type's live `servers`."""
        place = {server: number for number, server in enumerate(servers)}
        idle = {r.server: _Symbol(self, self._registers.idle + place[r.server]) for r in replicas}
        fields = [_Symbol(self, register) for register in range(FIELDS)]
        queue = cast(Any, QueueState)(*fields, replicas[0].rates, idle)
        outputs = []
        with _symbolic_math(self._index):
            for replica in replicas:
                self._calls = 0
                value = self._explore(functools.partial(self._index.function, replica, queue), {})
                target = self._registers.indices + place[replica.server]
                outputs.append((Operation.COPY, value, value, value, target))
        return self._needed_for(outputs) + outputs

    def apply(self, operation: Operation, *operands: object) -> "_Symbol":
        a, b, c = (*map(self._register_of, operands), 0, 0)[:3]
        if (key := (operation, a, b, c)) not in self._known:
            target = self._new_register(key, math.nan)
            self._instructions[target] = (*key, target)
        return _Symbol(self, self._known[key])

    def outcome(self, condition: int) -> bool:
        if condition not in self._outcomes:
            self.interrupt(_BranchError(condition))
        return self._outcomes[condition]

    def interrupt(self, reason: BaseException) -> NoReturn:
        """It is also kept, in case the function catches it."""
        self._interruption = self._interruption or reason
        raise reason

    def _explore(self, call: Callable[[], object], outcomes: dict[int, bool]) -> int:
        """The register of the function's value, given the outcomes of its first branches."""
        self._calls += 1
        self._outcomes, self._interruption = outcomes, None
        register = NONE
        try:
            if self._calls <= _MOST_CALLS:
                register = self._register_of(DECLINED if (value := call()) is None else value)
        except (Exception, SystemExit) as error:
            self._interruption = self._interruption or error
        if isinstance(branch := self._interruption, _BranchError):
            (condition,) = branch.args
            ways = [self._explore(call, outcomes | {condition: way}) for way in (True, False)]
            choice = (_Symbol(self, register) for register in (condition, *ways))
            return self.apply(Operation.CHOOSE, *choice).register
        if self._interruption:
            self.obstacle, register = described(self._interruption), NONE
        return self._register_of(math.nan) if register == NONE else register

    def _register_of(self, value: object) -> int:
        if isinstance(value, _Symbol):
            return value.register
        if not isinstance(value, numbers.Real) and not hasattr(value, "dtype"):
            self.interrupt(TypeError(f"a {type(value).__name__} is used as a number"))
        constant = float(cast(float, value))
        return self._known.get(constant) or self._new_register(constant, constant)

    def _new_register(self, key: object, value: float) -> int:
        self._known[key] = len(self.values)
        self.values.append(value)
        return self._known[key]

    def _needed_for(self, outputs: list[Instruction]) -> list[Instruction]:
        needed: dict[int, Instruction] = {}
        unvisited = outputs.copy()
        while unvisited:
            for operand in unvisited.pop()[1:4]:
                if operand in self._instructions and operand not in needed:
                    needed[operand] = self._instructions[operand]
                    unvisited.append(needed[operand])
        return [needed[register] for register in sorted(needed)]


class _BranchError(Exception):
    """The function has branched on the register given, and the outcome is not yet chosen."""


def _unary(operation: Operation) -> Callable[["_Symbol"], "_Symbol"]:
    return lambda self: self.tracer.apply(operation, self)


def _binary(operation: Operation, *, reflected: bool = False) -> Callable[[Any, Any], "_Symbol"]:
    def method(self: "_Symbol", other: object) -> "_Symbol":
        return self.tracer.apply(operation, *((other, self) if reflected else (self, other)))

    return method


def _refuse(self: "_Symbol", *_: object) -> NoReturn:
    self.tracer.interrupt(TypeError("this is not plain arithmetic on the queue's numbers"))


class _Symbol:
    """A number that is not known until the simulation runs. numpy calls its methods by name."""

    def __init__(self, tracer: Tracer, register: int) -> None:
        self.tracer, self.register = tracer, register

    __add__ = __radd__ = _binary(Operation.ADD)
    __mul__ = __rmul__ = _binary(Operation.MULTIPLY)
    __sub__, __rsub__ = _binary(Operation.SUBTRACT), _binary(Operation.SUBTRACT, reflected=True)
    __truediv__, __rtruediv__ = _binary(Operation.DIVIDE), _binary(Operation.DIVIDE, reflected=True)
    __lt__, __gt__ = _binary(Operation.LESS), _binary(Operation.LESS, reflected=True)
    __floordiv__, __mod__ = _binary(Operation.FLOOR_DIVIDE), _binary(Operation.MODULO)
    __rpow__ = _binary(Operation.POWER, reflected=True)
    __float__ = __index__ = __hash__ = __repr__ = __format__ = __reduce_ex__ = _refuse

    def __pow__(self, power: object) -> "_Symbol":
        if not isinstance(power, _Symbol) and power in {0.5, 1, 1.5, 2}:  # These are much quicker.
            return {0.5: self.sqrt(), 1: self, 1.5: self * self.sqrt(), 2: self * self}[power]
        return self.tracer.apply(Operation.POWER, self, power)

    def __bool__(self) -> bool:
        return self.tracer.outcome(self.register)

    def __le__(self, other: object) -> "_Symbol":
        return 1 - (self > other)

    def __ge__(self, other: object) -> "_Symbol":
        return 1 - (self < other)

    def __ne__(self, other: object) -> Any:
        return (self < other) + (self > other)

    def __eq__(self, other: object) -> Any:
        return 1 - (self != other)

    def __pos__(self) -> "_Symbol":
        return self

    def __neg__(self) -> "_Symbol":
        return self * -1

    def __abs__(self) -> "_Symbol":
        return self.tracer.apply(Operation.CHOOSE, self < 0, -self, self)

    def ceil(self) -> "_Symbol":
        return -(-self).floor()

    floor, sqrt, exp = _unary(Operation.FLOOR), _unary(Operation.SQRT), _unary(Operation.EXP)
    log, log1p = _unary(Operation.LOG), _unary(Operation.LOG1P)
    log2, log10 = _unary(Operation.LOG2), _unary(Operation.LOG10)
    __floor__, __ceil__ = floor, ceil


def _for_symbols(name: str, symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: object) -> Any:
        has_symbol = any(isinstance(operand, _Symbol) for operand in operands)
        return (symbolic if has_symbol else getattr(math, name))(*operands)

    return function


_UNARY = "sqrt", "exp", "log", "log1p", "log2", "log10"
_SYMBOLIC: dict[str, Any] = {name: getattr(_Symbol, name) for name in _UNARY}
_SYMBOLIC |= {"pow": operator.pow, "fabs": abs}
_MATH = {name: _for_symbols(name, symbolic) for name, symbolic in _SYMBOLIC.items()}
_STAND_INS = {id(getattr(math, name)): function for name, function in _MATH.items()} | {
    id(math): SimpleNamespace(**vars(math) | _MATH)
}
_PATCHING = threading.Lock()


@contextlib.contextmanager
def _symbolic_math(index: UserIndex) -> Iterator[None]:
    """`math` takes only floats, so the function's module meanwhile gets one that takes both."""
    names = getattr(inspect.unwrap(index.function), "__globals__", {})
    with _PATCHING:
        real = {name: value for name, value in names.copy().items() if id(value) in _STAND_INS}
        names.update({name: _STAND_INS[id(value)] for name, value in real.items()})
        try:
            yield
        finally:
            names.update(real)
