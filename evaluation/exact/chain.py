"""The Markov chain of the queue lengths, cut off at a longest length for each file type.

An array over states has one axis per file type. A *plan* is the rate of each replica in each state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whittlecdn.evaluation.exact.formulas import set_capacities
from whittlecdn.evaluation.exact.linear import Generator, Spent, uncounted
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.scenario import Scenario


class Chain:
    """The states up to the cut-offs, and the cost rate in each."""

    def __init__(self, scenario: Scenario, cutoffs: Ints) -> None:
        self.scenario, self.cutoffs = scenario, cutoffs
        self.network = network = Network.of(scenario)
        self.shape = tuple((cutoffs + 1).tolist())
        self.lengths = np.indices(self.shape, sparse=True)
        """Each file type's, shaped to broadcast over the states."""
        self.stored = {
            int(server): np.flatnonzero(network.replica_server == server)
            for server in np.unique(network.replica_server)
        }
        """Each server's replicas, in the order that breaks ties."""
        self.file_costs = [
            file.cost.values(np.arange(size))
            for file, size in zip(scenario.files.values(), self.shape, strict=True)
        ]
        self.costs: Floats = np.zeros(self.shape)
        for costs, lengths in zip(self.file_costs, self.lengths, strict=True):
            self.costs += costs[lengths]
        if not np.isfinite(self.costs).all():
            raise RunError("a cost function overflows at lengths that the queues reach")

    def empty_plan(self) -> Floats:
        return np.zeros((len(self.network.replica_file), *self.shape))

    def serve_largest(self, claims: list[Floats]) -> Floats:
        """The plan in which each server serves the waiting replica with the largest claim.

        A claim of −∞ is never served.
        """
        plan = self.empty_plan()
        for server, replicas in self.stored.items():
            largest, chosen = np.full(self.shape, -np.inf), np.full(self.shape, -1)
            for replica in replicas:
                wins = (claims[replica] > largest) & (self.lengths_of(replica) > 0)
                np.copyto(largest, claims[replica], where=wins)
                chosen[wins] = replica
            for replica in replicas:
                plan[replica] = (chosen == replica) * self.network.server_rates[server]
        return plan

    def lengths_of(self, replica: int | np.integer) -> Ints:
        lengths: Ints = self.lengths[self.network.replica_file[replica]]
        return lengths

    def evaluate(
        self, plan: Floats, near: "Evaluation | None" = None, spent: Spent = uncounted
    ) -> "Evaluation":
        """`near` is a like plan's evaluation, on any cut-offs, to start the iterations from."""
        network = self.network
        ups, downs = np.zeros((2, len(self.shape), *self.shape))
        for replica, file in enumerate(network.replica_file):
            downs[file] += plan[replica]
        for file, lengths in enumerate(self.lengths):
            ups[file] = network.arrival_rates[file] * (lengths < self.cutoffs[file])
            downs[file] *= (lengths > 0) / network.mean_sizes[file]
        files = len(self.shape)
        generator = Generator(ups.reshape(files, -1), downs.reshape(files, -1), self.shape, spent)
        # Only what has been computed is handed on, and never `near` itself with all it holds.
        known = {} if near is None else vars(near)
        law, values = known.get("law"), known.get("values")
        return Evaluation(
            self,
            plan,
            generator,
            None if law is None else self._fitted(law, np.zeros(self.shape)),
            None if values is None else self._fitted(values, np.full(self.shape, values.max())),
        )

    @cached_property
    def overflow_penalty(self) -> Floats:
        """A cost rate that makes up for the arrivals lost at the cut-offs.

        Without it the best plan would keep a queue full, to be spared its arrivals.
        """
        penalties = np.zeros(self.shape)
        slack = spare_rates(self.scenario) / self.network.mean_sizes
        for file, (costs, lengths) in enumerate(zip(self.file_costs, self.lengths, strict=True)):
            burden = 2 * (costs[-1] - costs[0]) / slack[file]
            penalties += self.network.arrival_rates[file] * burden * (lengths == len(costs) - 1)
        return penalties

    def _fitted(self, given: Floats, fitted: Floats) -> Floats:
        shared = tuple(slice(size) for size in np.minimum(given.shape, self.shape))
        fitted[shared] = given[shared]
        return fitted.ravel()


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One plan on one chain. Each equation is solved when first needed."""

    chain: Chain
    plan: Floats
    _generator: Generator
    _law_guess: Floats | None
    _values_guess: Floats | None

    @cached_property
    def law(self) -> Floats:
        return self._generator.law(self._law_guess).reshape(self.chain.shape)

    @cached_property
    def values(self) -> Floats:
        costs = (self.chain.costs + self.chain.overflow_penalty).ravel()
        return self._generator.values(costs, self._values_guess).reshape(self.chain.shape)

    @cached_property
    def marginals(self) -> list[Floats]:
        """The law of each queue's length."""
        axes = set(range(self.law.ndim))
        return [self.law.sum(axis=tuple(axes - {file})) for file in sorted(axes)]

    @property
    def file_costs(self) -> Floats:
        pairs = zip(self.marginals, self.chain.file_costs, strict=True)
        return np.array([law @ costs for law, costs in pairs])

    @property
    def cost(self) -> float:
        return float(self.file_costs.sum())

    @property
    def errors(self) -> Floats:
        """What each cut-off may hide: the rate of lost arrivals, times what one would have cost.

        A request's cost is taken as twice the steepest rise of the values along its line of states.
        """
        errors = self.chain.network.arrival_rates.copy()
        for file in range(len(errors)):
            steepest = np.diff(self.values, axis=file).max(axis=file)
            errors[file] *= 2 * np.abs(self.law.take(-1, axis=file) * steepest).sum()
        return errors

    @cached_property
    def savings(self) -> list[Floats]:
        """By replica: the cost saved by a unit of work on its queue, in each state."""
        network = self.chain.network
        by_file = [
            np.diff(self.values, axis=file, prepend=self.values.take([0], axis=file)) / size
            for file, size in enumerate(network.mean_sizes)
        ]
        return [by_file[file] for file in network.replica_file]

    def gain_from(self, plan: Floats) -> float:
        """What another plan would save, if the states occurred as often as under this one."""
        return float((self.law * self.gains_from(plan)).sum())

    def gains_from(self, plan: Floats) -> Floats:
        """What another plan would save each second, in each state."""
        changes = zip(self.savings, plan, self.plan, strict=True)
        return sum((saved * (new - old) for saved, new, old in changes), np.zeros(self.chain.shape))


def spare_rates(scenario: Scenario) -> Floats:
    """By file type, the least rate that any set of file types which holds it leaves spare."""
    network = Network.of(scenario)
    members = np.arange(2 ** len(scenario.files)) >> np.arange(len(scenario.files))[:, None] & 1
    spare = set_capacities(network) - network.work_rates @ members
    return np.array([spare[holding == 1].min() for holding in members])
