"""The event loop that agents run on: one whose timers are punctual."""

import asyncio
import select
import selectors
import sys

if sys.platform == "linux":

    class _Selector(selectors.EpollSelector):
        """epoll rounds a wait up to a millisecond, which is longer than the whole control loop.

        select() counts microseconds, and can wait on epoll's own descriptor.
        """

        def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
            if timeout:
                select.select([self], [], [], timeout)
                timeout = 0
            return super().select(timeout)

else:
    _Selector = selectors.DefaultSelector


def new_event_loop() -> asyncio.AbstractEventLoop:
    """Always a selector loop, which aiomqtt needs and Windows does not use by default."""
    return asyncio.SelectorEventLoop(_Selector())
