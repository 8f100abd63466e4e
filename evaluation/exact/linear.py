"""The two linear systems of a Markov chain on a box: its stationary law and its relative values.

Both are singular as they stand. With Q the generator and e the first unit vector we solve
(−Q + 1·eᵀ)·u = c, whose u(0) is the average cost, and its transpose for the law. Unlike pinning a
state, that stays well conditioned when the empty network is rare.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, dia_array, eye_array
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk, splu
from threadpoolctl import ThreadpoolController

from whittlecdn.evaluation.compiled import compiled
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import RunError

# Elimination fills in a cross-section of the box; past this size, iterating is quicker.
_WIDEST_DIRECT = 120
_PASSES_TO_FACTORISE = 250
"""Elimination takes about as long as this many steps of an iteration."""
_TOLERANCE = 1e-9
_DAMPING = 1e-9
# On a busy machine, BLAS threads that wait for each other make short products 20 times slower.
_BLAS = ThreadpoolController()

Spent = Callable[[float], None]
"""Called with the work just done, in passes over one state."""


def uncounted(_: float) -> None:
    """For those who show no progress."""


def passes_to_solve(shape: tuple[int, ...]) -> int:
    """A guess, for both systems together."""
    return _PASSES_TO_FACTORISE if _is_narrow(shape) else 2 * sum(shape)


def _is_narrow(shape: tuple[int, ...]) -> bool:
    return len(shape) <= 2 or math.prod(shape) // max(shape) <= _WIDEST_DIRECT


class Generator:
    """A chain's generator matrix, factorised for solving both systems."""

    def __init__(self, ups: Floats, downs: Floats, shape: tuple[int, ...], spent: Spent) -> None:
        """Rates of one more and one fewer request, by file type and then by flattened state."""
        self._size = size = ups.shape[1]
        self._spent = spent
        self._strides = size // np.cumprod(shape)
        leaving = ups.sum(axis=0) + downs.sum(axis=0)
        self._unit = leaving.max()
        self._ups, self._downs = ups / self._unit, downs / self._unit
        # Row i of a diagonal array is indexed by column, so this is the transpose of −Q.
        diagonals = np.vstack([leaving / self._unit, -self._ups, -self._downs])
        offsets = np.concatenate([[0], -self._strides, self._strides])
        banded = dia_array((diagonals, offsets), shape=(size, size))
        self._transposed: Any = csr_array(banded)
        self._matrix: Any = csr_array(self._transposed.T)

        self._factors: Any = None
        if _is_narrow(shape):
            nudged = csc_array(self._matrix + _DAMPING * eye_array(size))
            self._factors = splu(nudged, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            spent(size * _PASSES_TO_FACTORISE)
        else:
            self._pivots = leaving / self._unit + _DAMPING
            _eliminate(self._pivots, self._ups, self._downs, self._strides)

    def law(self, guess: Floats | None = None) -> Floats:
        def apply(law: Floats) -> Floats:
            self._spent(self._size)
            flows: Floats = self._transposed @ law
            flows[0] += law.sum()
            return flows

        first = np.zeros(self._size)
        first[0] = 1
        law = _solve(apply, self._preconditioner(transposed=True), first, guess, _TOLERANCE / 100)
        law = law.clip(0)
        law /= law.sum()
        return law

    def values(self, costs: Floats, guess: Floats | None = None) -> Floats:
        """How much more it costs to start from each state, up to a constant."""

        def apply(values: Floats) -> Floats:
            self._spent(self._size)
            rates: Floats = self._matrix @ values + values[0]
            return rates

        start = None if guess is None else guess * self._unit
        values = _solve(apply, self._preconditioner(transposed=False), costs, start, _TOLERANCE)
        values /= self._unit
        return values

    def _preconditioner(self, transposed: bool) -> Callable[[Floats], Floats]:
        if (factors := self._factors) is not None:
            return lambda vector: factors.solve(vector, "T" if transposed else "N")
        above, below = self._ups, self._downs
        if transposed:
            above = np.array([np.roll(r, -s) for r, s in zip(below, self._strides, strict=True)])
            below = np.array([np.roll(r, s) for r, s in zip(self._ups, self._strides, strict=True)])
        above, below = above / self._pivots, below / self._pivots

        def precondition(vector: Floats) -> Floats:
            swept: Floats = vector / self._pivots
            _sweep(swept, above, below, self._strides)
            return swept

        return precondition


def _solve(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    target: Floats,
    guess: Floats | None,
    tolerance: float,
) -> Floats:
    shape = (len(target), len(target))
    matrix = LinearOperator(shape, apply, dtype=np.float64)
    inverse = LinearOperator(shape, precondition, dtype=np.float64)
    # BiCGSTAB's shadow vector is the first residual, which must not be nearly all zeros.
    solution = np.full(len(target), 1 / len(target)) if guess is None else guess
    # It is the quicker but can break down; GCROT then carries on from where it stopped.
    for method, steps in ((bicgstab, 1000), (gcrotmk, 200)):
        with np.errstate(all="ignore"), _BLAS.limit(limits=1):
            found, _ = method(matrix, target, solution, rtol=tolerance, maxiter=steps, M=inverse)
        miss = np.linalg.norm(apply(found) - target)
        if miss <= 1000 * tolerance * np.linalg.norm(target):
            return np.asarray(found, dtype=np.float64)
        if miss < np.linalg.norm(apply(solution) - target):
            solution = np.asarray(found, dtype=np.float64)
    raise RunError("the chain's equations did not converge; use `simulate`")


@compiled
def _eliminate(pivots: Floats, ups: Floats, downs: Floats, strides: Ints) -> None:
    """Incomplete LU without fill-in, which on a box changes only the diagonal."""
    for state in range(len(pivots)):
        for file in range(len(strides)):
            before = state - strides[file]
            if before >= 0:
                pivots[state] -= downs[file, state] * ups[file, before] / pivots[before]


@compiled
def _sweep(vector: Floats, above: Floats, below: Floats, strides: Ints) -> None:
    """Solve with those factors, in place."""
    size = len(vector)
    for state in range(size):
        total = vector[state]
        for file in range(len(strides)):
            if state >= strides[file]:
                total += below[file, state] * vector[np.uint64(state - strides[file])]
        vector[state] = total
    for state in range(size - 1, -1, -1):
        total = vector[state]
        for file in range(len(strides)):
            if state + strides[file] < size:
                total += above[file, state] * vector[np.uint64(state + strides[file])]
        vector[state] = total
