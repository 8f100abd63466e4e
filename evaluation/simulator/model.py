"""A scenario and a policy, laid out once for any number of replications to start from."""

import copy
import threading
from collections.abc import Callable
from typing import Self

import numpy as np

from whittlecdn.evaluation.simulator import state
from whittlecdn.evaluation.simulator.state import KEYS_PER_UNIT, NO_BID, NONE, Array, SimulatorState
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.order import Discipline, Order
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import Scenario

Bids = Callable[[slice, int], Ints]
"""For some replicas (rows), their `bid_keys` at lengths 1 to the one given (columns)."""

_RULES = {
    Rule.SMALLEST_BID: state.SMALLEST_BID,
    Rule.SPLIT: state.SPLIT,
    Rule.RANDOM: state.RANDOM,
    Rule.BALANCED_FAIR: state.PLAN,
    Rule.OPTIMAL: state.PLAN,
    Rule.LEAST_CONNECTIONS: state.LEAST_CONNECTIONS,
    Rule.TWO_CHOICES: state.TWO_CHOICES,
}
_FIRST_MAX_LENGTH = 32
_MOST_HISTOGRAM_CELLS = 2**23


def bid_keys(tier: int, values: Floats) -> Ints:
    """Bids as whole numbers of the same order."""
    return np.rint(np.clip(values, -1e9, 1e9) * KEYS_PER_UNIT).astype(np.int64) + tier * 2**61


def policy_bids(scenario: Scenario, policy: Policy) -> Bids:
    tables = policy.bid_tables(scenario)
    growing = threading.Lock()

    def bids(replicas: slice, upto: int) -> Ints:
        with growing:
            return np.array([bid_keys(t.tier, t.values(upto)[1:]) for t in tables[replicas]])

    return bids


class Model:
    """Builds the arrays that each replication starts from."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        discipline: Discipline,
        delay: float = 0.0,
        plan: Floats | None = None,
    ) -> None:
        """`plan` gives a centralised policy's rates, by replica and then by each queue's length."""
        self.network = network = Network.of(scenario)
        self.pooled = _RULES[policy.rule] < state.LEAST_CONNECTIONS
        self._costs = [file.cost for file in scenario.files.values()]
        plan = np.zeros((1, 1)) if plan is None else plan
        self._plan = np.ascontiguousarray(plan.reshape(len(plan), -1).T)
        self._plan_shape = np.array(plan.shape[1:], dtype=np.int64)

        self._run = run = np.zeros(1, state.RUN)
        run["rule"], run["busy_only"] = _RULES[policy.rule], policy.busy_only
        run["knows_sizes"] = policy.knows_sizes
        # Equal sharing is the order `shortest` with all of the rate in its guard.
        run["shortest_first"] = discipline.order is Order.SHORTEST or not self.pooled
        run["guard"] = discipline.guard if self.pooled else 1.0
        run["delay"], run["size_unit"] = delay, network.mean_sizes.mean()
        run["coarseness"] = (len(self._costs) * state.BUCKETS // _MOST_HISTOGRAM_CELLS).bit_length()
        run["free_request"] = run["touched"] = run["uncounted_cell"] = NONE
        run["limits_clients"], run["first_unsettled"] = scenario.limits_clients, NONE

        self._lay_out_servers(policy.weights(scenario))
        self._lay_out_queues()
        self._lay_out_lanes()
        self._set_bids(policy_bids(scenario, policy))

    def with_bids(self, bids: Bids) -> Self:
        """The same model with other bids, at a small part of the cost of a new one."""
        other = copy.copy(self)
        other._set_bids(bids)
        return other

    def table(self, file: int, upto: int) -> Ints:
        """A file type's part of `SimulatorState.tables`, for lengths 0 to `upto`."""
        first, count = self._queues["first_replica"][file], self._queues["replicas"][file]
        rows = np.full((upto + 1, count + 1), NO_BID)
        rows[:, 0] = self._costs[file].values(np.arange(upto + 1)).view(np.int64)
        rows[1:, 1:] = self._bids(slice(first, first + count), upto).T
        return rows.ravel()

    def start(self, timed_from: float, random: int) -> SimulatorState:
        """An empty network. With `timed_from` infinite, no request is timed."""
        run = self._run.copy()
        run["timed_from"], run["random"] = timed_from, random
        calendar = np.zeros(2 << (len(self._lanes) - 1).bit_length(), state.ENTRY)
        calendar["time"] = np.inf
        if timed_from < np.inf:
            run["cells"] = ((state.BUCKETS - 1) >> run["coarseness"]) + 1
        return SimulatorState(
            run=run,
            queues=self._queues.copy(),
            lanes=self._lanes.copy(),
            links=self._links.copy(),
            servers=self._servers.copy(),
            slots=self._slots.copy(),
            offers=np.zeros(len(self._slots), state.OFFER),
            slot_of_replica=self._slot_of_replica,
            lane_of_replica=self._lane_of_replica,
            tables=self._tables,
            plan=self._plan,
            plan_shape=self._plan_shape,
            requests=np.empty(0, state.REQUEST),
            notices=np.empty(0, state.NOTICE),
            calendar=calendar,
            times=np.zeros(state.BUCKETS, np.int64),
            file_times=np.zeros(len(self._queues) * run["cells"][0], np.int64),
            size_classes=np.zeros(state.BUCKETS, state.SIZE_CLASS),
        )

    def _lay_out_servers(self, weights: Floats) -> None:
        network = self.network
        replicas = np.argsort(network.replica_server, kind="stable")
        self._slot_of_replica = np.argsort(replicas)
        self._slots: Array = np.zeros(len(replicas), state.SLOT)
        self._slots["bid"] = NO_BID
        self._slots["file"] = network.replica_file[replicas]
        self._slots["server"] = network.replica_server[replicas]
        self._slots["weight"] = weights[self._slots["file"]]

        stored = np.bincount(network.replica_server, minlength=len(network.server_rates))
        self._servers: Array = np.zeros(len(stored), state.SERVER)
        self._servers["rate"], self._servers["serving"] = network.server_rates, NONE
        self._servers["first"], self._servers["end"] = stored.cumsum() - stored, stored.cumsum()

    def _lay_out_queues(self) -> None:
        network = self.network
        files, replicas = network.replica_file, np.bincount(network.replica_file)
        lengths = np.arange(_FIRST_MAX_LENGTH + 1)
        costs = np.array([cost.values(lengths) for cost in self._costs])
        cells = (replicas + 1) * len(lengths)

        queues: Array = np.zeros(len(replicas), state.QUEUE)
        queues["announced"], queues["max_length"] = NONE, _FIRST_MAX_LENGTH
        queues["cost_rate"] = costs[:, 0]
        queues["replicas"], queues["first_replica"] = replicas, replicas.cumsum() - replicas
        queues["table"] = cells.cumsum() - cells
        queues["top_speed"] = network.top_speeds
        self._queues = queues

        rows = queues["table"][:, None] + np.outer(replicas + 1, lengths)
        columns = 1 + np.arange(len(files)) - queues["first_replica"][files]
        self._bid_cells = rows[files, 1:] + columns[:, None]
        self._tables = np.full(cells.sum(), NO_BID)
        self._tables[rows] = costs.view(np.int64)

    def _lay_out_lanes(self) -> None:
        network = self.network
        if self.pooled:
            client_rates, self._lane_of_replica = network.client_rates, network.replica_file
        else:
            kinds = np.stack([network.replica_server, network.client_rates[network.replica_file]])
            (servers, client_rates), lanes = np.unique(kinds, axis=1, return_inverse=True)
            self._lane_of_replica = lanes.ravel()
        self._lanes: Array = np.zeros(len(client_rates), state.LANE)
        self._lanes["followers"] = NONE
        self._links: Array = np.zeros(len(client_rates), state.LINK)
        self._links["client_rate"] = client_rates
        self._links["first_capped"] = self._links["last_capped"] = NONE
        if not self.pooled:
            self._links["server"] = servers
            self._links["first_of_server"] = servers.searchsorted(servers)
            self._lanes["rate"] = network.server_rates[self._links["server"]]

    def _set_bids(self, bids: Bids) -> None:
        self._bids = bids
        self._tables = self._tables.copy()
        self._tables[self._bid_cells] = bids(slice(None), _FIRST_MAX_LENGTH)
