"""An event loop whose clock jumps to the next timer whenever nothing else is ready.

Unix sockets deliver within the sender's own call, so real HTTP over them takes no virtual time.
"""

import asyncio
import contextlib
import functools
import selectors
import sys
import time
from unittest import mock

_TURN_S = 1e-5
"""Each turn of the loop takes this long, or a timer that is set for now would stop the clock."""
_EPOCH = 1_700_000_000


class _JumpingSelector(selectors.DefaultSelector):
    now = 1000.0

    def select(self, timeout=None):
        ready = super().select(0)
        assert ready or timeout is not None, "every task waits, and no timer is set"
        self.now += _TURN_S + (0 if ready else timeout)
        return ready


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._jumping = _JumpingSelector()
        super().__init__(self._jumping)

    def time(self):
        return self._jumping.now

    def run_in_executor(self, _executor, job, *arguments):
        """On the next turn, since the clock would jump ahead of a real thread."""

        async def run():
            return job(*arguments)

        return self.create_task(run())


def run_in_virtual_time(coroutine):
    """The product's clocks follow the loop's, and an error in a callback or task raises."""
    errors = []
    with contextlib.ExitStack() as stack:
        runner = asyncio.Runner(loop_factory=_VirtualLoop)
        loop = runner.get_loop()
        loop.set_exception_handler(lambda _, context: errors.append(context))
        stack.enter_context(mock.patch("time.time", lambda: _EPOCH + loop.time()))
        for name, module in list(sys.modules.items()):
            if name.startswith("whittlecdn.") and vars(module).get("clock") is time.monotonic:
                stack.enter_context(mock.patch.object(module, "clock", loop.time))
        result = stack.enter_context(runner).run(coroutine)
    assert not errors, errors
    return result


def in_virtual_time(test):
    @functools.wraps(test)
    def run(**arguments):
        run_in_virtual_time(test(**arguments))

    return run
