"""How this package compiles: cached where a cache can be written, and free of the GIL."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from whittlecdn.scheduling import idle
from whittlecdn.workload import histogram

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
    # numba names a cache after the function, and checks it against that one file alone. It would
    # run stale code from an inlined file, and crashes on a cache that names a class since renamed.
    function.__qualname__ += f"_{_digest_of_sources(function)}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package's directory nor the user's cache is writable.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


def _digest_of_sources(function: Callable[..., Any]) -> str:
    """Of all that is compiled in: the function's folder, our options, and what that imports."""
    folder = Path(function.__code__.co_filename).parent
    imported = map(Path, (__file__, histogram.__file__, idle.__file__))
    sources = [*sorted(folder.glob("*.py")), *imported]
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]
