"""Each rule that depends only on the queue lengths, as a plan over a chain's states."""

import numpy as np

from whittlecdn.evaluation.compiled import compiled
from whittlecdn.evaluation.exact.chain import Chain, Evaluation
from whittlecdn.evaluation.exact.formulas import set_capacities
from whittlecdn.evaluation.exact.linear import Spent, uncounted
from whittlecdn.evaluation.simulator.model import bid_keys
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.policies import Policy, Rule

_MOST_IMPROVEMENTS = 60
_NEGLIGIBLE_GAIN = 2e-6
_NEGLIGIBLE_GAIN_IN_A_STATE = 1e-4


def evaluate(
    chain: Chain,
    policy: Policy,
    near: Evaluation | None = None,
    spent: Spent = uncounted,
    best_upto: Ints | None = None,
) -> Evaluation:
    """The optimum is best in the states that add to the cost, and in all up to `best_upto`."""
    match policy.rule:
        case Rule.SPLIT:
            plan = _split_plan(chain, policy)
        case Rule.BALANCED_FAIR:
            plan = _fair_plan(chain)
        case _:
            plan = _bid_plan(chain, policy)
    if policy.rule is Rule.OPTIMAL:
        return _optimum(chain, plan, near, spent, best_upto)
    return chain.evaluate(plan, near, spent)


def _bid_plan(chain: Chain, policy: Policy) -> Floats:
    files, tables = chain.network.replica_file, policy.bid_tables(chain.scenario)
    values = [t.values(int(cutoff)) for t, cutoff in zip(tables, chain.cutoffs[files], strict=True)]
    keys = [bid_keys(table.tier, own) for table, own in zip(tables, values, strict=True)]
    # Ranks, since a key has more digits than a float.
    ranked = np.unique(np.concatenate(keys))
    claims = [-ranked.searchsorted(own).astype(np.float64) for own in keys]
    for own, bids, file in zip(claims, values, files, strict=True):
        # A queue without arrivals is always empty. If it declined, its other lengths would each be
        # a closed class, and the equations would have no one solution.
        if chain.network.arrival_rates[file]:
            own[bids == np.inf] = -np.inf
    return chain.serve_largest([own[chain.lengths_of(r)] for r, own in enumerate(claims)])


def _split_plan(chain: Chain, policy: Policy) -> Floats:
    """`policies.shares` among the queues that count, in every state at once."""
    plan = chain.empty_plan()
    weights = policy.weights(chain.scenario)[chain.network.replica_file]
    for server, replicas in chain.stored.items():
        waiting = np.array(
            [np.broadcast_to(chain.lengths_of(r) > 0, chain.shape) for r in replicas]
        )
        waiting |= not policy.busy_only
        claims = (waiting.T * weights[replicas]).T
        claims = np.where(claims.any(axis=0), claims, waiting)
        total = claims.sum(axis=0)
        plan[replicas] = chain.network.server_rates[server] * claims / np.where(total, total, 1)
    return plan


def _optimum(
    chain: Chain, first_plan: Floats, near: Evaluation | None, spent: Spent, best_upto: Ints | None
) -> Evaluation:
    """Policy iteration. Given the values, each server's best choice is independent of the rest."""
    if near is not None:
        # A smaller chain's best plan is a good start, but for the distortion near its cut-offs.
        inner = (slice(None), *(slice(1 + cutoff * 3 // 4) for cutoff in near.chain.cutoffs))
        first_plan[inner] = near.plan[inner]
    current = chain.evaluate(first_plan, near, spent)
    for _ in range(_MOST_IMPROVEMENTS):
        # Rounding must not make a server flit between choices that are equally good.
        choices = zip(current.savings, current.plan, strict=True)
        plan = chain.serve_largest([saved * (1 + 1e-7 * (rate > 0)) for saved, rate in choices])
        if _gains_little(current, plan, best_upto):
            return current
        current = chain.evaluate(plan, current, spent)
    raise RunError(f"policy iteration did not settle in {_MOST_IMPROVEMENTS} rounds")


def _gains_little(current: Evaluation, plan: Floats, best_upto: Ints | None) -> bool:
    cost = abs(current.cost)
    if current.gain_from(plan) > _NEGLIGIBLE_GAIN * cost:
        return False
    if best_upto is None:
        return True
    negligible = _NEGLIGIBLE_GAIN_IN_A_STATE * (cost + abs(current.chain.costs))
    return bool((current.gains_from(plan) <= negligible)[tuple(map(slice, best_upto + 1))].all())


def _fair_plan(chain: Chain) -> Floats:
    network, states = chain.network, int(np.prod(chain.shape))
    busy = np.zeros(chain.shape, np.int64)
    for file, lengths in enumerate(chain.lengths):
        busy |= (lengths > 0) << file
    stored = np.zeros(len(network.server_rates), np.int64)
    np.bitwise_or.at(stored, network.replica_server, 1 << network.replica_file)
    fractions = np.zeros((states, len(network.replica_file)))
    _balance(
        fractions,
        np.zeros(states),
        busy.ravel(),
        set_capacities(network),
        states // np.cumprod(chain.shape),
        network.replica_file,
        stored[network.replica_server],
    )
    rates: Floats = fractions * network.server_rates[network.replica_server]
    return rates.T.reshape(-1, *chain.shape)


@compiled
def _balance(
    fractions: Floats,
    log_balance: Floats,
    busy: Ints,
    capacities: Floats,
    strides: Ints,
    replica_file: Ints,
    stored_beside: Ints,
) -> None:
    """Fill in the fraction of its server that each replica gets under balanced fairness.

    The balance function is Φ(x) = Σ_i Φ(x − e_i) / μ(busy set). Its rates are the averages of a
    system in which each server serves the oldest request that it can, and there the newest request
    is of type i with a chance in proportion to Φ(x − e_i) (Bonald and Comte).
    """
    for state in range(1, len(busy)):
        largest, total = -np.inf, 0.0
        for file in range(len(strides)):
            if busy[state] >> file & 1:
                largest = max(largest, log_balance[state - strides[file]])
        for file in range(len(strides)):
            if busy[state] >> file & 1:
                before = state - strides[file]
                chance = np.exp(log_balance[before] - largest)
                total += chance
                for replica in range(len(replica_file)):
                    if busy[before] & stored_beside[replica]:
                        fractions[state, replica] += chance * fractions[before, replica]
                    elif replica_file[replica] == file:
                        fractions[state, replica] += chance
        for replica in range(len(replica_file)):
            fractions[state, replica] /= total
        log_balance[state] = largest + np.log(total / capacities[busy[state]])
