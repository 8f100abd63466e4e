"""Jobs in worker processes, for what threads cannot share out: a policy in Python holds the GIL."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from itertools import chain
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from whittlecdn.evaluation.inputs import Progress, stage
from whittlecdn.scheduling.errors import InputError, RunError

_Job = TypeVar("_Job")
_Outcome = TypeVar("_Outcome")

MAX_WORKERS = 64
_POLL_S = 0.1

_in_this_worker: dict[str, Any] = {}


def in_workers(
    work: Callable[[_Job, Progress], _Outcome],
    jobs: Sequence[_Job],
    workers: int,
    progress: Progress,
) -> list[_Outcome]:
    """The outcomes in the order of the jobs. With one worker, that is this process."""
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be 1 to {MAX_WORKERS}, not {workers}")
    if (workers := min(workers, len(jobs))) > 1:
        try:
            pickled = pickle.dumps(work)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            warnings.warn(f"running without workers: {error}", stacklevel=3)
        else:
            return _in_processes(pickled, jobs, workers, progress)
    return [
        work(job, stage(progress, number / len(jobs), (number + 1) / len(jobs)))
        for number, job in enumerate(jobs)
    ]


def _in_processes(work: bytes, jobs: Sequence[Any], workers: int, progress: Progress) -> list[Any]:
    # A fork would copy the locks of this process's threads, in whatever state they are.
    context = multiprocessing.get_context("spawn")
    fractions = context.RawArray("d", len(jobs))
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _start, (work, fractions, lifeline))
    with lifeline, pool, held:
        try:
            with _interrupts_held_back():
                futures = [pool.submit(_do, number, job) for number, job in enumerate(jobs)]
            pending = set(futures)
            while pending:
                done, pending = wait(pending, _POLL_S, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                progress(sum(fractions) / len(jobs))
        except BrokenProcessPool:
            raise RunError(
                "a worker process ended early: it ran out of memory, or a script calls this "
                'outside `if __name__ == "__main__":`'
            ) from None
    outcomes, warned = zip(*(future.result() for future in futures), strict=True)
    for category, message in dict.fromkeys(chain(*warned)):
        warnings.warn(message, category, stacklevel=4)
    return list(outcomes)


@contextmanager
def _interrupts_held_back() -> Iterator[None]:
    """A process that starts meanwhile inherits this, and so leaves Ctrl-C to its parent."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _start(work: bytes, fractions: MutableSequence[float], lifeline: Connection) -> None:
    def end_with_the_parent() -> None:
        lifeline.poll(None)  # It closes when the parent is done, is interrupted, or dies.
        os._exit(0)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    _in_this_worker.update(work=pickle.loads(work), fractions=fractions)


def _do(number: int, job: object) -> tuple[object, list[tuple[type[Warning], str]]]:
    def report(fraction: float) -> None:
        _in_this_worker["fractions"][number] = fraction

    with warnings.catch_warnings(record=True) as caught:
        outcome = _in_this_worker["work"](job, report)
    report(1)
    return outcome, [(warning.category, str(warning.message)) for warning in caught]
