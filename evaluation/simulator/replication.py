"""One run of a model: feeds the compiled loop its requests, and gives it room as it needs."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from whittlecdn.evaluation.simulator.events import advance
from whittlecdn.evaluation.simulator.model import NEW_METER, PROGRAM, Model
from whittlecdn.evaluation.simulator.own_index import Callback
from whittlecdn.evaluation.simulator.state import INDEX_FAILED, NONE, NOTICES_FULL, RANDOM, Array
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import RunError
from whittlecdn.workload.requests import Block

MAX_BACKLOG = 10_000_000
_MOST_NOTICES, _FEWEST_NOTICES = 2 * MAX_BACKLOG, 4096

_NO_REQUESTS = Block(np.empty(0), np.empty(0, np.int64), np.empty(0))


class Replication:
    """Drives the compiled loop, which cannot allocate, and grows its arrays between calls."""

    def __init__(
        self,
        model: Model,
        timed_from: float = math.inf,
        random: int = 0,
        *,
        recording: bool = False,
    ) -> None:
        self._model, self._is_recording = model, recording
        self.state, self._bidding = model.start(timed_from, random), model.start_bidding()
        self._run = self.state.run[0]
        self._tables_end = len(self.state.tables)
        self._block = _NO_REQUESTS
        self._outages = deque(model.scenario.down_from.items())
        self._down = frozenset[str]()
        own = model.own_index
        self._callback = own and Callback(own, self._run, self._bidding.values)
        if self._callback:
            self._run["callback"] = self._callback.address
        if not self._run["busy_only"]:
            # Servers that work for empty queues must have chosen by the time that the run starts.
            self._refresh(range(len(self.state.queues)), -self._run["delay"])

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
        if self._is_recording:
            room = self._run["finished_end"] + most
            self.state = self.state._replace(finished=_with_room(self.state.finished, room))

    def run_until(self, time: float) -> None:
        while self._outages and self._outages[0][0] <= time:
            changed_at, down = self._outages.popleft()
            self._advance(changed_at)
            self._go_without(down, changed_at)
        self._advance(time)

    def drain(self, time: float) -> None:
        """Finish the requests that are there at `time`, when arrivals end."""
        self.feed(_NO_REQUESTS)
        if self._run["rule"] == RANDOM and not self._run["busy_only"]:
            # With no arrival to make it pick again, a server would stay on an empty queue for good.
            self._run["busy_only"] = True
            self._refresh(range(len(self.state.queues)), max(time, self._run["now"]))
        self.run_until(math.inf)

    def take_finished(self) -> Array:
        """The requests that have finished since the last call, if the run is recording."""
        end, self._run["finished_end"] = self._run["finished_end"], 0
        return self.state.finished[:end].copy()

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

    def _advance(self, time: float) -> None:
        while (stop := advance(self.state, self._bidding, *self._block, float(time))) != NONE:
            if stop == INDEX_FAILED:
                assert self._callback and self._callback.error
                raise self._callback.error
            if stop == NOTICES_FULL:
                self._make_room_for_notices()
            else:
                self.state.queues["max_length"][stop] *= 2
                self._replace_table(stop)

    def _go_without(self, down: frozenset[str], time: float) -> None:
        """A server that goes down or comes back starts afresh, and its queues bid again."""
        state, network = self.state, self._model.network
        names = list(self._model.scenario.servers)
        changed = np.isin(names, list(down ^ self._down))
        state.servers["rate"] = np.where(np.isin(names, list(down)), 0, network.server_rates)
        state.servers["used_until"][changed], state.meters[changed] = time, NEW_METER
        self._bidding.rates[:] = state.servers["rate"][network.replica_server]
        state.heard_idle[changed[network.replica_server]] = math.nan
        state.queues["heard_news"] = True
        self._down = down
        if self._callback:
            self._callback.go_without(down)
        files = np.unique(network.replica_file[changed[network.replica_server]]).tolist()
        for file in files:
            self._replace_table(file)
        self._refresh(files, time)

    def _refresh(self, files: Iterable[int], time: float) -> None:
        self._bidding = self._bidding._replace(stale=np.fromiter(files, np.int64))
        self._run["next_stale"], self._run["now"] = 0, time

    def _make_room_for_notices(self) -> None:
        pending = self.state.notices[self._run["next_notice"] : self._run["notices_end"]]
        if len(pending) > _MOST_NOTICES:
            raise RunError(f"the delay keeps over {_MOST_NOTICES:,} messages in flight")
        self.state = self.state._replace(
            notices=_with_room(pending, len(pending) + _FEWEST_NOTICES)
        )
        self._run["next_notice"], self._run["notices_end"] = 0, len(pending)

    def _replace_table(self, file: int) -> None:
        queue = self.state.queues[file]
        table = self._model.table(file, int(queue["max_length"]), self._down)
        queue["table"] = start = self._tables_end
        self._tables_end += len(table)
        # The first time, this also copies the tables, which all replications share until then.
        self.state = self.state._replace(tables=_with_room(self.state.tables, self._tables_end))
        self.state.tables[start : self._tables_end] = table
        if self._callback:
            self._bidding.backlogs[PROGRAM][file] = self._model.program(file, self._down)


def _with_room(array: Array, length: int) -> Array:
    if length <= len(array):
        return array
    larger = np.empty(length + length // 2, array.dtype)
    larger[: len(array)] = array
    return larger
