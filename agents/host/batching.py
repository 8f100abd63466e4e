"""When a busy process works in batches, rather than wake for each timer and packet.

Waking costs a process, and the broker, more than handling a message does. Network cards moderate
their interrupts for the same reason. Timers still run each at its own time, so only the messages
are late.

Only timers make a process busy, which means modelled arrivals and departures. Servers merely answer
their queues' batches, so a wait of their own would add delay and save little.
"""

_LONGEST_INTERVAL_S = 0.004
_MOST_OF_SERVICE_TIME = 0.15
"""A longer interval would show in the cost."""
_FEWEST_TIMERS_IN_A_BATCH = 2
_WINDOW_S = 0.2


class Batching:
    """Counts the timers of each window of time, to set the interval for the next."""

    def __init__(self, now: float) -> None:
        self.service_time_s = 0.0
        """How long the average request takes to serve. Zero, for unknown, means no batches."""
        self._timers = 0
        self._timers_per_s = 0.0
        self._since = now

    def count_timer(self) -> None:
        self._timers += 1

    def interval_s(self, now: float) -> float:
        """The time from the start of one batch to the next; zero if the process is not busy."""
        if (elapsed_s := now - self._since) >= _WINDOW_S:
            self._timers_per_s = self._timers / elapsed_s
            self._timers, self._since = 0, now
        interval_s = min(_MOST_OF_SERVICE_TIME * self.service_time_s, _LONGEST_INTERVAL_S)
        return interval_s if self._timers_per_s * interval_s >= _FEWEST_TIMERS_IN_A_BATCH else 0.0
