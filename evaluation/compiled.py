"""How this package compiles: cached where a cache can be written, and free of the GIL.

numba judges a cache by the file of the outermost function alone. After editing a file that it
inlines from, delete the `__pycache__` beside it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Without the runtime no array is reference-counted, which would cost more than an event does.
# In return, compiled code cannot allocate: Python hands it all the room that it needs.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}

widened = cast(Callable[[Any], int], np.int64)
"""A record's field as a 64-bit integer, so that numba compiles each function for one type."""


def compiled(function: _Function) -> _Function:
    """For a function that Python calls."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package's directory nor the user's cache is writable.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))
