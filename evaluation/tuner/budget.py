"""How long tuning may take.

A budget buys a fixed amount of work, sized so that one ordinary core ends it in time. One seed and
budget thus give the same tables on a fast machine as on a slow or busy one, up to the point where
the clock has to end the search; `cut_short` then says so.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from whittlecdn.scheduling.errors import InputError

MAX_BUDGET_SECONDS = 86_400
SEARCH_SHARE = 0.85
"""Of the seconds. The rest is for validation, which always runs to its end."""

# What each second buys.
_STATES = 2_000
_EVALUATED_STATES = 30_000
_SEARCHED_REQUESTS = 600_000
_CHECKED_REQUESTS = 100_000

_FEWEST_STATES = 30_000


def check_budget(seconds: float) -> None:
    if not 0 < seconds <= MAX_BUDGET_SECONDS:
        raise InputError(f"the budget must be above 0 and at most {MAX_BUDGET_SECONDS:,} seconds")


class Budget:
    """The work that a number of seconds allows, and the deadline for it."""

    def __init__(self, seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        check_budget(seconds)
        self.states = max(int(_STATES * seconds), _FEWEST_STATES)
        """The largest chain to tune on."""
        self.evaluated_states = _EVALUATED_STATES * seconds
        """Summed over all the tables that are tried on that chain."""
        self.searched_requests = _SEARCHED_REQUESTS * seconds
        self.checked_requests = _CHECKED_REQUESTS * seconds
        """For each policy."""
        self.cut_short = False
        self._clock = clock
        self._deadline = clock() + SEARCH_SHARE * seconds

    def in_time(self) -> bool:
        """Ask only when there is more to do, since a no counts as cutting the search short."""
        self.cut_short |= self._clock() > self._deadline
        return not self.cut_short

    @contextmanager
    def paused(self) -> Iterator[None]:
        started = self._clock()
        yield
        self._deadline += self._clock() - started
