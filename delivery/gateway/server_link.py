"""What the queues of one process know of one server: its speed, its health and its faults."""

import math
from collections import Counter
from enum import StrEnum

from whittlecdn.agents.agent import Log
from whittlecdn.delivery.gateway.speed import SpeedEstimate
from whittlecdn.protocol.messages import MAX_FAULT_LENGTH, Measurement
from whittlecdn.scheduling.scenario import Server

FIRST_GUESS = 10e6
"""An upstream's speed until it is measured. A directory's starts from its declared rate."""
WARN_EVERY_S = 60.0
"""For each server and each kind of warning. The next one counts those that were left out."""

BEHIND_S = 600.0

_SHOW_FAULT_S = 60.0
_SHORTEST_BACKOFF_S, _LONGEST_BACKOFF_S = 0.1, 2.0


class Difference(StrEnum):
    """How a server's copy differs from the one that is served."""

    ABSENT = "it lacks the file"
    OLDER = "it has an older file"
    DATE = "it has an older file of the same length; if that is the same file, see --pool-by-length"
    LENGTH = "it has a file of another length"
    UNPROVEN = "its file is not known to be the same"


class ServerLink:
    """A server's lease on the broker plays no part here: only its answers over HTTP do."""

    def __init__(self, name: str, server: Server, log: Log) -> None:
        self.name = name
        self._follow(server)
        self.estimate = SpeedEstimate(server.rate, _first_guess(server))
        self.store: str | None = None
        """The same for servers that share a directory."""
        self.is_down = False
        """From a failed request until it answers a survey."""
        self.paused_until = -math.inf
        """When an upstream has asked to be left alone until."""
        self.avoided_until = -math.inf
        """After a late or broken piece, it is until then used only for what no other holds."""
        self.behind_until = -math.inf
        """After it had an older file, a small file is until then not taken on its word alone."""
        self.is_lagging = False
        """Whether it missed the latest survey's deadline. Surveys then do not wait for it."""
        self.surveys_in_flight = 0
        self._log = log
        self._backoff_s = 0.0
        self._errors = self._differing = 0
        self._fault, self._fault_until = "", -math.inf
        self._warned_at: dict[str, float] = {}
        self._left_out = Counter[str]()
        self._has_logged_failure = False

    def revise(self, server: Server) -> None:
        """If its table has changed, what was learnt of it may no longer hold."""
        if server != self.server:
            self._follow(server)
            self.store, self.paused_until = None, -math.inf
            self.estimate.start_over(server.rate, _first_guess(server))

    def on_answer(self, now: float) -> None:
        self.estimate.heard_at = now
        if self.is_down:
            self.is_down, self._fault_until = False, now
        if self._has_logged_failure:
            self._has_logged_failure = False
            self._log.info("server answers again", server=self.name)

    def on_down(self, why: str, now: float, pause_s: float = 0) -> None:
        self.is_down = True
        self.paused_until = now + pause_s if pause_s else -math.inf
        self._errors += 1
        self.back_off(now)
        if not self._has_logged_failure:
            self._has_logged_failure = self._warn("server fails", why, now)
        self._fault = why

    def on_error(self, path: str, why: str, now: float) -> None:
        """One request failed, and others may not."""
        self._errors += 1
        self._warn("server fails a request", why, now, path=path)

    def on_late(self, path: str, now: float) -> None:
        self.back_off(now)
        # One late piece is ordinary, above all while its speed is still a guess.
        if self._backoff_s > _SHORTEST_BACKOFF_S:
            self._warn("fetching pieces elsewhere", "it sends too slowly", now, path=path)

    def on_differing(self, path: str, difference: Difference, now: float) -> None:
        self._differing += 1
        if difference in {Difference.OLDER, Difference.DATE}:
            self.behind_until = now + BEHIND_S
        self._warn("replicas differ", difference.value, now, path=path)

    def on_unpooled(self, path: str, why: str, now: float) -> None:
        self._warn("cannot pool a server", why, now, path=path)

    def on_piece(self) -> None:
        self._backoff_s /= 2

    def back_off(self, now: float) -> None:
        # Pieces that were in flight together count as one failure.
        if now >= self.avoided_until:
            self._backoff_s = min(max(2 * self._backoff_s, _SHORTEST_BACKOFF_S), _LONGEST_BACKOFF_S)
            self.avoided_until = now + self._backoff_s

    def measurement(self, now: float) -> Measurement:
        estimate, has_fault = self.estimate, self.is_down or now < self._fault_until
        return Measurement(
            server=self.name,
            speed=estimate.speed if estimate.measured_at > -math.inf else None,
            received=estimate.received,
            errors=self._errors,
            differing=self._differing,
            fault=self._fault[:MAX_FAULT_LENGTH] if has_fault else None,
        )

    def _follow(self, server: Server) -> None:
        self.server, self.url = server, server.url or ""
        self.is_upstream = server.upstream is not None

    def _warn(self, event: str, why: str, now: float, **details: object) -> bool:
        """False if it was left out of the log."""
        self._fault, self._fault_until = why, now + _SHOW_FAULT_S
        # By its start, since a reason may end in text that an upstream chose.
        kind = event + why[:24]
        if now < self._warned_at.get(kind, -math.inf) + WARN_EVERY_S:
            self._left_out[kind] += 1
            return False
        self._warned_at[kind] = now
        if left_out := self._left_out.pop(kind, 0):
            details["left_out"] = left_out
        url = self.server.upstream or self.url
        self._log.warning(event, server=self.name, url=url, why=why, **details)
        return True


def _first_guess(server: Server) -> float:
    return FIRST_GUESS if server.upstream else server.rate
