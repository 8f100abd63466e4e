"""Child processes that cannot outlive their parent.

A child watches its standard input, which the system closes however the parent ends.
"""

import asyncio
import contextlib
import os
import sys
import threading
from collections.abc import AsyncIterator, Callable, Mapping

_STOP_TIMEOUT_S = 3


@contextlib.asynccontextmanager
async def child_process(
    module: str, *arguments: str, environment: Mapping[str, str] | None = None
) -> AsyncIterator[asyncio.subprocess.Process]:
    """Run `python -m module`, with its standard output piped, for the length of the block."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", module, *arguments),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env=environment,
        # Ctrl-C is for the parent, which still needs its children for the summary.
        start_new_session=True,
    )
    try:
        yield process
    finally:
        assert process.stdin is not None
        process.stdin.close()
        try:
            await asyncio.wait_for(process.wait(), _STOP_TIMEOUT_S)
        except TimeoutError:
            process.kill()
            await process.wait()


def when_parent_ends(callback: Callable[[], object]) -> None:
    """In a child: have `callback` called, from another thread."""

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        callback()

    threading.Thread(target=watch, daemon=True).start()
