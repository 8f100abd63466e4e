"""Putting a server's switches on a queue's clock. No I/O.

A text log does not say which day it is, and a server's log may be cut elsewhere than the queue's.
But a moment after the server switches to the queue, the queue logs a grant, and that settles both.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from whittlecdn.agents.lending import LONGEST_LOAN_S
from whittlecdn.evaluation.explanation.history import IDLE, Choice, Moment, ServerHistory
from whittlecdn.evaluation.explanation.lines import DAY_S
from whittlecdn.scheduling.arrays import Floats

_LONGEST_DELAY_S = LONGEST_LOAN_S
_GRANTS_COMPARED = 9
_CHOICES_JUDGED = 50
_MOST_DAYS = 400


class WallClock(NamedTuple):
    """How the stamps in a queue's log follow from its `clock`."""

    clock: float
    stamp: float
    pace: float
    """Wall-clock seconds in a scenario second."""

    @classmethod
    def fit(cls, moments: Sequence[Moment], end: float) -> Self:
        """A line is never early, so the pace is the least that the later lines allow."""
        first = moments[0]
        paces = [
            (moment.stamp - first.stamp) / (moment.clock - first.clock)
            for moment in moments
            if moment.clock > (first.clock + end) / 2
        ]
        return cls(first.clock, first.stamp, max(min(paces, default=1), 1e-12))

    def stamp_at(self, clock: float) -> float:
        return self.stamp + (clock - self.clock) * self.pace

    def clock_at(self, stamp: float) -> float:
        return self.clock + (stamp - self.stamp) / self.pace


class Switches(NamedTuple):
    """A server's choices, each from a time on the queue's clock. None where its log is missing."""

    clocks: list[float]
    choices: list[Choice | None]
    follows_bids: bool = True
    """Judged from many choices, since one made at random may fall on the best bid."""


_UNKNOWN = Switches([-math.inf], [None])


def aligned(
    server: ServerHistory, file: str, granted_at: Sequence[float], wall: WallClock, end: float
) -> Switches:
    """Its switches from `wall.clock` to `end`. The queue of `file` got its grants `granted_at`."""
    if not server.choices:
        return _UNKNOWN
    order = np.argsort(server.stamps, kind="stable")
    stamps = np.asarray(server.stamps)[order]
    choices = [server.choices[position] for position in order]
    serves = np.array([file in dict(choice.weights) for choice in choices])
    switched_at = stamps[serves & ~np.append(False, serves[:-1])]

    start, stop = wall.stamp, wall.stamp_at(end)
    grants = np.asarray(granted_at)
    grants = grants[np.argsort(abs(grants - (start + stop) / 2))[:_GRANTS_COMPARED]]
    earliest, latest = (round((start - stamp) / DAY_S) for stamp in (stamps[-1], stamps[0]))
    days = sorted(range(earliest, latest + 1), key=abs)[:_MOST_DAYS]
    delays = {day: _delay(grants, switched_at + day * DAY_S) for day in days}
    day = min(days, key=delays.__getitem__)
    if delays[day] > _LONGEST_DELAY_S:
        return _UNKNOWN
    stamps += day * DAY_S

    first, last = np.searchsorted(stamps, [start, stop], side="right").tolist()
    since = max(first - 1, 0)
    clocks = [-math.inf, *map(wall.clock_at, stamps[since:last].tolist())]
    known: list[Choice | None] = [None, *choices[since:last]]
    is_first_grant = serves[0] and min(granted_at, default=-math.inf) >= start
    if is_first_grant and 0 <= stamps[0] - start < _LONGEST_DELAY_S:
        known[0] = IDLE  # A server logs nothing until the first request of all.
    if last == len(stamps) and max(granted_at, default=-math.inf) > stamps[-1] + _LONGEST_DELAY_S:
        known[-1] = None  # It went on granting, so its log has been cut short.
    nearby = choices[max(since - _CHOICES_JUDGED, 0) : last + _CHOICES_JUDGED]
    return Switches(clocks, known, all(choice.follows_bids for choice in nearby))


def _delay(grants: Floats, switches: Floats) -> float:
    """The median time between a grant and the nearest switch."""
    if not len(grants):
        return 0.0
    return float(np.median([abs(switches - grant).min(initial=math.inf) for grant in grants]))
