"""Passing on the rate that goes unused while a server switches queues. No I/O.

A queue that empties has its servers for one more round trip: its index must reach them, and their
next grants must reach other queues. A server of real files lends its rate meanwhile. A modelled
transfer moves no bytes, so it gets the same by accounting:

    server   |----------------- granted to A ----------------|---- granted to B ----
                                         |<---- unused_s --->|
    queue A  |<--------- held_s -------->| empty

A returns its grant, and says for how long it held it. The server knows when it sent that grant,
and so for how long its rate has been unused. It says that in its grant to B, which counts the work
of that time as done. Only durations are sent, so no clocks are compared.

No moment of the rate may go to two queues. So a grant is for one *busy period* of its queue, and
A ignores one that is still on its way when it empties, even if a new request comes.
"""

import itertools
from typing import NamedTuple

from whittlecdn.protocol.messages import Grant

LONGEST_LOAN_S = 0.25
"""A longer wait is an outage and no round trip, and a server gives nothing during an outage."""


class _Stamp(NamedTuple):
    """A grant's serial number, and when we sent or received it."""

    serial: int
    at: float


class Lender:
    """A server's side: which of its grants may be in use, and since when none has been."""

    def __init__(self) -> None:
        self._serials = itertools.count(1)
        self._in_use: dict[str, _Stamp] = {}
        """The latest grant sent to each file type, until it is returned or withdrawn."""
        self._used_until = -float("inf")

    def unused_s(self, now: float) -> float:
        """For how long the whole rate has been unused."""
        return 0.0 if self._in_use else min(now - self._used_until, LONGEST_LOAN_S)

    def restart(self, now: float) -> None:
        """Lend no time from before now."""
        self._used_until = now

    def issue(self, file: str, now: float) -> int:
        """The serial number of a grant that is being sent."""
        self.withdraw(file, now)
        stamp = self._in_use[file] = _Stamp(next(self._serials), now)
        return stamp.serial

    def withdraw(self, file: str, now: float) -> None:
        """A grant that has not been returned may have been used all along."""
        if self._in_use.pop(file, None):
            self._used_until = now

    def take_back(self, file: str, returned: tuple[int, float] | None, now: float) -> None:
        """The queue's busy period has ended. If it returned nothing, our grant came too late."""
        if (sent := self._in_use.pop(file, None)) and returned:
            serial, held_s = returned
            until = min(sent.at + held_s, now) if serial == sent.serial else now
            self._used_until = max(self._used_until, until)


class Borrower:
    """A queue's side: the grants of its present busy period, and those that it has returned."""

    def __init__(self) -> None:
        self.period = 0
        self.returned: dict[str, tuple[int, float]] = {}
        """As in `Index`. Each stays until its server answers, in case an index is lost."""
        self._held: dict[str, _Stamp] = {}

    def accept(self, grant: Grant, now: float) -> bool:
        """False if it is for a period that has ended."""
        if grant.period is not None and grant.period != self.period:
            return False
        self.forget(grant.server)
        if grant.period is not None and grant.rate:
            self._held[grant.server] = _Stamp(grant.serial, now)
        return True

    def forget(self, server: str) -> None:
        self._held.pop(server, None)
        self.returned.pop(server, None)

    def end_period(self, emptied_at: float) -> list[str]:
        """Returns the servers whose rates the queue must now stop counting."""
        self.period += 1
        held, self._held = self._held, {}
        for server, (serial, received_at) in held.items():
            self.returned[server] = serial, max(emptied_at - received_at, 0.0)
        return list(held)
