"""Calling a slow function in a child process of low priority.

A thread would hold the GIL, delay heartbeats, and resist cancelling. As a script this module is
that child: it reads a pickled call, and writes a pickled value and the reason if there is none.
"""

import asyncio
import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import TypeVar

from whittlecdn.broker.children import child_process, when_parent_ends
from whittlecdn.scheduling.errors import InputError, RunError

T = TypeVar("T")
_NICENESS = 10


async def in_background(call: Callable[[], T]) -> T:
    """Its value. `call` must pickle. If it fails, a `RunError` gives the reason."""
    async with child_process(__name__) as child:
        assert child.stdin and child.stdout
        try:
            child.stdin.write(pickle.dumps(call))
            answer = await child.stdout.read()
        except asyncio.CancelledError:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            raise
    if not answer:
        raise RunError("the process that computes it ended unexpectedly")
    value: T
    value, reason = pickle.loads(answer)
    if reason:
        raise RunError(reason)
    return value


def _answer_parent() -> None:
    if sys.platform != "win32":
        os.nice(_NICENESS)
    call = pickle.load(sys.stdin.buffer)
    when_parent_ends(lambda: os._exit(0))
    value = reason = None
    try:
        value = call()
    except ImportError as error:
        reason = f"this installation lacks {error.name}"
    except (InputError, RunError) as error:
        reason = str(error)
    sys.stdout.buffer.write(pickle.dumps((value, reason)))


if __name__ == "__main__":
    _answer_parent()
