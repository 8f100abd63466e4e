"""The arrival rate and mean size that a scenario leaves out, from a queue's own traffic."""

import math

from whittlecdn.scheduling.scenario import FileType

MEMORY_S = 30.0
"""A request counts for 1/e as much after this long."""
_INTERVAL_S = 1.0
# A new estimate rebuilds the index tables, which is not worth doing for noise.
_SMALLEST_CHANGE = 0.05


class Estimator:
    """Exponentially weighted averages of a file type's arrival rate and size."""

    def __init__(self, file_type: FileType, now: float) -> None:
        self._started_at = self._counted_at = now
        self._requests = self._bytes = 0.0
        self.fill_in(file_type, now)

    def fill_in(self, file_type: FileType, now: float) -> None:
        """From now on, estimate what this table leaves out."""
        self._file_type, self._keys, self._due_at = file_type, file_type.estimated, now

    def count(self, size: int, now: float) -> None:
        kept = math.exp((self._counted_at - now) / MEMORY_S)
        self._requests = self._requests * kept + 1
        self._bytes = self._bytes * kept + size
        self._counted_at = now

    def revised(self, now: float) -> FileType | None:
        """The file type with the current estimates, if they have changed enough to matter."""
        if now < self._due_at or not self._keys or not self._requests:
            return None
        self._due_at = now + _INTERVAL_S
        watched_s = -MEMORY_S * math.expm1((self._started_at - now) / MEMORY_S)
        requests = self._requests * math.exp((self._counted_at - now) / MEMORY_S)
        seen = {
            "arrival_rate": requests / max(watched_s, _INTERVAL_S),
            "mean_size": self._bytes / self._requests,
        }
        update = {key: seen[key] for key in self._keys}
        if all(
            math.isclose(value, getattr(self._file_type, key), rel_tol=_SMALLEST_CHANGE)
            for key, value in update.items()
        ):
            return None
        self._file_type = self._file_type.model_copy(update=update)
        return self._file_type
