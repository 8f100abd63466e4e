"""One run of a model: feeds the compiled loop its requests, and gives it room as it needs."""

import math

import numpy as np

from whittlecdn.evaluation.simulator.events import advance
from whittlecdn.evaluation.simulator.model import Model
from whittlecdn.evaluation.simulator.state import NONE, RANDOM, Array
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import RunError
from whittlecdn.workload.requests import Block

MAX_BACKLOG = 10_000_000

_NO_REQUESTS = Block(np.empty(0), np.empty(0, np.int64), np.empty(0))


class Replication:
    """Drives the compiled loop, which cannot allocate, and grows its arrays between calls."""

    def __init__(self, model: Model, timed_from: float = math.inf, random: int = 0) -> None:
        self._model = model
        self.state = model.start(timed_from, random)
        self._run = self.state.run[0]
        self._tables_end = len(self.state.tables)
        self._block = _NO_REQUESTS
        self._announce_all(0.0)

    @property
    def lengths(self) -> Ints:
        lengths: Ints = self.state.queues["length"].astype(np.int64)
        return lengths

    def feed(self, block: Block) -> None:
        """Take the next requests. All earlier ones must have arrived."""
        backlog = int(self.lengths.sum())
        if backlog > MAX_BACKLOG:
            raise RunError(
                f"the backlog passed {MAX_BACKLOG:,} requests: the policy cannot keep up"
            )
        # Any other layout would make numba compile the whole loop again.
        self._block = Block(
            *(
                np.require(part, like.dtype, ["C", "W"])
                for part, like in zip(block, _NO_REQUESTS, strict=True)
            )
        )
        self._run["next_arrival"] = 0
        most = backlog + len(block.times)
        self.state = self.state._replace(requests=_with_room(self.state.requests, most))
        if self._run["delay"]:
            self._make_room_for_notices(2 * most)

    def run_until(self, time: float) -> None:
        while (file := advance(self.state, *self._block, float(time))) != NONE:
            self._double_table(file)

    def drain(self, time: float) -> None:
        """Finish the requests that are there at `time`, when arrivals end."""
        self.feed(_NO_REQUESTS)
        if self._run["rule"] == RANDOM and not self._run["busy_only"]:
            # With no arrival to make it pick again, a server would stay on an empty queue for good.
            self._run["busy_only"] = True
            self._announce_all(time + self._run["delay"])
            self.feed(_NO_REQUESTS)
        self.run_until(math.inf)

    def accrued_costs(self, time: float | Floats) -> Floats:
        """Each file type's cost, integrated up to `time`, which is not before its last event."""
        queues = self.state.queues
        costs: Floats = queues["cost"] + queues["cost_rate"] * (time - queues["since"])
        return costs

    def work_done(self, time: float) -> Floats:
        """By each server up to `time`, which is where the run stands."""
        lanes, links, slots = self.state.lanes, self.state.links, self.state.slots
        busy = lanes["busy"] + (lanes["count"] > 0) * (time - lanes["since"])
        if self._model.pooled:
            servers, work = slots["server"], slots["work"] + slots["rate"] * busy[slots["file"]]
        else:
            servers, work = links["server"], links["work"] + lanes["rate"] * busy
        return np.bincount(servers, work, len(self.state.servers)).astype(float)

    def file_times(self) -> Ints:
        """By file type, the histogram of its requests' times. Ask once the run has drained."""
        cells: Ints = self.state.file_times
        if self._run["uncounted_cell"] != NONE:
            cells[self._run["uncounted_cell"]] += 1
            self._run["uncounted_cell"] = NONE
        return cells.reshape(len(self.state.queues), -1)

    def _announce_all(self, time: float) -> None:
        lengths = self.lengths
        self._make_room_for_notices(len(lengths))
        notices = self.state.notices[self._run["notices_end"] :][: len(lengths)]
        notices["time"], notices["file"], notices["length"] = time, range(len(lengths)), lengths
        notices["log_work"] = 0
        self._run["notices_end"] += len(lengths)

    def _make_room_for_notices(self, count: int) -> None:
        pending = self.state.notices[self._run["next_notice"] : self._run["notices_end"]]
        if len(pending) > 2 * MAX_BACKLOG:
            raise RunError(f"the delay keeps over {2 * MAX_BACKLOG:,} messages in flight")
        self.state = self.state._replace(notices=_with_room(pending, len(pending) + count))
        self._run["next_notice"], self._run["notices_end"] = 0, len(pending)

    def _double_table(self, file: int) -> None:
        queue = self.state.queues[file]
        queue["max_length"] *= 2
        table = self._model.table(file, int(queue["max_length"]))
        queue["table"] = start = self._tables_end
        self._tables_end += len(table)
        # The first time, this also copies the tables, which all replications share until then.
        self.state = self.state._replace(tables=_with_room(self.state.tables, self._tables_end))
        self.state.tables[start : self._tables_end] = table


def _with_room(array: Array, length: int) -> Array:
    if length <= len(array):
        return array
    larger = np.empty(length + length // 2, array.dtype)
    larger[: len(array)] = array
    return larger
