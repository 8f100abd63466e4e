"""Running a computation that may take minutes, with signs of life and a prompt Ctrl-C."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

from whittlecdn.cli import output

REPORT_EVERY_S = 10.0
_INTERRUPTED = 130

_Result = TypeVar("_Result")


def run_with_progress(
    description: str, task: Callable[[Callable[[float], None]], _Result]
) -> _Result:
    """`task` is given a function to call with the fraction done.

    That is shown as a bar on a terminal, and as a line now and then anywhere else.
    """
    result: Future[_Result] = Future()
    started, done = time.monotonic(), 0.0

    def progress(fraction: float) -> None:
        nonlocal done
        bar(done := fraction)

    def work() -> None:
        try:
            result.set_result(task(progress))
        except BaseException as error:
            result.set_exception(error)

    with _exiting_at_interrupt(), output.progress(description) as bar:
        # Python handles no signal during a call into C, so the main thread must stay out of those.
        threading.Thread(target=work, daemon=True).start()
        while wait([result], REPORT_EVERY_S).not_done:
            if not output.stderr.is_terminal:
                elapsed = time.monotonic() - started
                output.stderr.print(f"{description}: about {done:.0%} done after {elapsed:.0f} s")
    return result.result()


@contextmanager
def _exiting_at_interrupt() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        # An orderly exit would free the memory that the task's C code is still working in.
        os._exit(_INTERRUPTED)
