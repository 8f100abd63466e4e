"""Compiled: how servers carry out each `Rule`."""

import numpy as np

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.lanes import first_work_left, set_rate
from whittlecdn.evaluation.simulator.lending import unsettle_server
from whittlecdn.evaluation.simulator.state import (
    KEYS_PER_UNIT,
    NO_BID,
    NONE,
    PLAN,
    RANDOM,
    SMALLEST_BID,
    SPLIT,
    TWO_CHOICES,
    Array,
    Record,
    SimulatorState,
)
from whittlecdn.scheduling.bids import LEAST_WORK


@inlined
def log_work_left(state: SimulatorState, file: int) -> int:
    """What `Bid.per` adds to a queue's bids now, under a policy that knows sizes."""
    if not state.lanes[file].count:
        return 0
    return widened(np.rint(np.log(max(first_work_left(state, file), LEAST_WORK)) * KEYS_PER_UNIT))


@inlined
def announce(state: SimulatorState, file: int, length: int, log_work: int) -> None:
    """A queue's servers learn its new bids, and allot their rates anew."""
    run, queue, slots = state.run[0], state.queues[file], state.slots
    starts_or_stops = min(queue.announced, length) <= 0
    queue.announced = length
    bids = queue.table + length * (queue.replicas + 1) + 1
    for replica in range(queue.replicas):
        number = state.slot_of_replica[queue.first_replica + replica]
        slot = slots[number]
        server = state.servers[slot.server]
        slot.bid = state.tables[bids + replica] + log_work
        if run.rule == SMALLEST_BID or run.rule == RANDOM:
            chosen = _smallest(slots, server) if run.rule == SMALLEST_BID else _any(state, server)
            if chosen != server.serving:
                if server.serving != NONE:
                    _grant(state, widened(server.serving), 0.0)
                if chosen != NONE:
                    _grant(state, chosen, server.rate)
                server.serving = chosen
        elif run.rule == SPLIT and starts_or_stops:
            _split(state, server)
        if run.limits_clients:
            unsettle_server(state, server)
    if run.rule == PLAN:
        _follow_plan(state)


@inlined
def least_connected(state: SimulatorState, queue: Record) -> int:
    """The replica that a request joins when servers do not pool. Ties are broken at random."""
    run = state.run[0]
    first, step, candidates = 0, 1, widened(queue.replicas)
    if run.rule == TWO_CHOICES and candidates > 2:
        first, step, candidates = _draw(run, candidates), 1 + _draw(run, candidates - 1), 2
    best, fewest, tied = NONE, NO_BID, 0
    for candidate in range(candidates):
        replica = queue.first_replica + (first + candidate * step) % queue.replicas
        server = state.slots[state.slot_of_replica[replica]].server
        count = state.servers[server].connections
        if count < fewest:
            best, fewest, tied = replica, count, 1
        elif count == fewest:
            tied += 1
            if _draw(run, tied) == 0:
                best = replica
    return best


@inlined
def _grant(state: SimulatorState, number: int, rate: float) -> None:
    run = state.run[0]
    if run.limits_clients:
        state.offers[number].granted = rate
    else:
        set_rate(run, state.lanes, state.slots[number], rate)


@inlined
def _smallest(slots: Array, server: Record) -> int:
    best, smallest = NONE, NO_BID
    for number in range(server.first, server.end):
        bid = slots[number].bid
        best = number if bid < smallest else best
        smallest = min(bid, smallest)
    return best


@inlined
def _eligible(run: Record, slot: Record) -> bool:
    return bool(slot.bid != NO_BID or not run.busy_only)


@inlined
def _any(state: SimulatorState, server: Record) -> int:
    run = state.run[0]
    chosen, seen = NONE, 0
    for number in range(server.first, server.end):
        if _eligible(run, state.slots[number]):
            seen += 1
            if _draw(run, seen) == 0:
                chosen = number
    return chosen


@inlined
def _split(state: SimulatorState, server: Record) -> None:
    """`policies.shares`, compiled."""
    run = state.run[0]
    total, count = 0.0, 0
    for number in range(server.first, server.end):
        if _eligible(run, state.slots[number]):
            total += state.slots[number].weight
            count += 1
    for number in range(server.first, server.end):
        slot = state.slots[number]
        share = slot.weight / total if total else 1 / count
        _grant(state, number, server.rate * share if _eligible(run, slot) else 0.0)


@inlined
def _follow_plan(state: SimulatorState) -> None:
    """Past the lengths that the plan covers, the longest queue is served, which is stable."""
    row, covered = 0, True
    for file in range(len(state.queues)):
        length = max(state.queues[file].announced, 0)
        covered &= length < state.plan_shape[file]
        row = row * state.plan_shape[file] + length
    for replica in range(len(state.slots)):
        number = state.slot_of_replica[replica]
        slot = state.slots[number]
        if covered:
            rate = state.plan[row, replica]
        else:
            server = state.servers[slot.server]
            rate = server.rate if number == _smallest(state.slots, server) else 0.0
        _grant(state, number, rate)


@inlined
def _draw(run: Record, count: int) -> int:
    """A whole number below `count`, from the high bits of Knuth's 64-bit congruential generator."""
    run.random = run.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return widened(run.random >> np.uint64(32)) * count >> 32
