"""How a load generator learns the cost of its run: from each queue's total at the start and end."""

from collections.abc import Callable, Collection, Mapping

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.load.tally import FileTally
from whittlecdn.protocol.messages import Probe, Reading

_REPEAT_INTERVAL_S = 1.0


class CostProbe:
    """Asks every queue for a reading of its cost, and repeats that until all have answered."""

    def __init__(self, tallies: Mapping[str, FileTally]) -> None:
        self.closed = self.drained = False
        self.wake_at = NEVER
        self._tallies = tallies
        self._files: Collection[str] = list(tallies)
        self._mark = 0
        """Numbers the rounds of probing, so that a late reading from an earlier one is ignored."""
        self._unread: set[str] = set()
        self._must_probe = self._must_ask_all = False
        self.declining: set[str] = set()
        """The file types whose policy left their requests waiting, at their latest reading."""

    @property
    def complete(self) -> bool:
        return self.closed and not self._unread

    def follow(self, files: Collection[str]) -> None:
        """Wait only for the readings of these file types from now on."""
        self._files = files
        self._unread.intersection_update(files)

    def open(self, now: float) -> None:
        """Take the opening readings, in place of any earlier ones."""
        self._mark += 1
        self._unread = set(self._files)
        self._probe(now)

    def close(self, now: float) -> None:
        """Take the closing readings."""
        if not self.closed:
            self.open(now)
            self.closed = True

    def drain(self, now: float) -> None:
        """After the closing readings, take those that include the last requests' whole cost."""
        self.open(now)
        self.drained = True

    def ask_who_declines(self) -> None:
        self._must_ask_all = True

    def record(self, reading: Reading, sender: str) -> None:
        if self.closed and reading.mark == self._mark:
            (self.declining.add if reading.declines else self.declining.discard)(reading.file)
        if reading.mark != self._mark or reading.file not in self._unread:
            return
        self._unread.remove(reading.file)
        tally = self._tallies[reading.file]
        if self.drained:
            tally.drained = sender, reading
        elif self.closed:
            tally.closing = sender, reading
        else:
            tally.opening = sender, reading

    def wake(self, now: float) -> None:
        if not self._unread:
            self.wake_at = NEVER
        elif now >= self.wake_at:
            self._probe(now)

    def speak(self, queue_is_up: Callable[[str], bool]) -> list[Probe]:
        must_probe, self._must_probe = self._must_probe, False
        must_ask_all, self._must_ask_all = self._must_ask_all, False
        if must_ask_all or (must_probe and any(map(queue_is_up, self._unread))):
            return [Probe(mark=self._mark)]
        return []

    def _probe(self, now: float) -> None:
        self._must_probe = True
        self.wake_at = now + _REPEAT_INTERVAL_S
