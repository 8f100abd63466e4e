"""The lines of a queue's log that say whom it serves, and with which servers' rates.

Each line gives the whole state, so that `explain` can start from any line of a log that is cut.
"""

import logging
from collections.abc import Container, Mapping
from typing import Self

from whittlecdn.agents.agent import Log
from whittlecdn.agents.queue.transfer import Transfer


class ServiceLog:
    """Logs `serving` or `waiting` whenever that state changes while the queue has requests."""

    def __init__(
        self, transfer: Transfer, granted: Mapping[str, float], live: Container[str], log: Log
    ) -> None:
        """The queue agent keeps `granted` and `live` up to date."""
        self._transfer, self._granted, self._live, self._log = transfer, granted, live, log
        self._logged: tuple[int, dict[str, object]] = 0, {}
        """The latest line's busy period and details."""

    @classmethod
    def if_wanted(
        cls, transfer: Transfer, granted: Mapping[str, float], live: Container[str], log: Log
    ) -> Self | None:
        return cls(transfer, granted, live, log) if log.is_enabled_for(logging.DEBUG) else None

    def update(self, rates: Mapping[str, float], borrowed: Mapping[str, float], now: float) -> None:
        """`rates` are its servers' full ones, and `borrowed` the seconds that one has just lent."""
        ledger = self._transfer.ledger
        if not ledger.length:
            return
        held = {server: self._granted[server] for server in rates if server in self._granted}
        lacking = {s: rate - held.get(s, 0) for s, rate in rates.items() if rate > held.get(s, 0)}
        down = {server: rate for server, rate in lacking.items() if server not in self._live}
        without = {server: rate for server, rate in lacking.items() if server in self._live}
        # Nearly every busy period starts with a wait for grants, which goes without saying.
        if not (held or down) and self._logged[0] != ledger.busy_periods:
            return
        details = self._transfer.sharing() if held else {}
        groups = {"rates": held, "without": without, "down": down}
        details |= {name: group for name, group in groups.items() if group}
        if borrowed or self._logged != (ledger.busy_periods, details):
            self._logged = ledger.busy_periods, details
            loan = {"borrowed": borrowed} if borrowed else {}
            event = "serving" if held else "waiting"
            self._log.debug(event, **details, **loan, clock=ledger.clock(now))
