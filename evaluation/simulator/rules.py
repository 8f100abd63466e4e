"""Compiled: how servers carry out each `Rule`."""

import numpy as np

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.lanes import set_rate
from whittlecdn.evaluation.simulator.lending import lend, note_bid
from whittlecdn.evaluation.simulator.spare_rate import unsettle_server
from whittlecdn.evaluation.simulator.state import (
    NO_BID,
    NONE,
    PLAN,
    SMALLEST_BID,
    SPLIT,
    TWO_CHOICES,
    Array,
    Record,
    SimulatorState,
)
from whittlecdn.scheduling import idle

_count_bid = inlined(idle.count_bid)
_WHILE_DOWN = 2**32
"""A server that is down counts as having this many more connections."""


@inlined
def hear(state: SimulatorState, notice: Record) -> None:
    """A server learns a queue's new bid, and allots its rate anew."""
    run, slot = state.run[0], state.slots[notice.slot]
    server = state.servers[slot.server]
    if run.reads_idle and _count_bid(state.meters[slot.server], server.serving == NONE, run.now):
        _tell_idle(state, widened(server.serving))
    unused = note_bid(state, notice) if run.lends else 0.0
    starts_or_stops = max(slot.bid, notice.bid) == NO_BID
    slot.bid = notice.bid

    if run.rule == PLAN:
        state.queues[slot.file].announced = notice.length
    elif run.rule != SPLIT:
        _choose(state, server, starts_or_stops, unused)
    elif starts_or_stops:
        server.serving = _smallest(state.slots, server)
        _split(state, server, 1.0, unused)
    if run.limits_clients:
        unsettle_server(state, server)


@inlined
def _choose(state: SimulatorState, server: Record, starts_or_stops: bool, unused: float) -> None:
    """Under the rules that serve one queue at a time."""
    run, former = state.run[0], widened(server.serving)
    chosen = _smallest(state.slots, server) if run.rule == SMALLEST_BID else _any(state, server)
    server.serving = chosen
    if run.floor and (starts_or_stops or chosen != former):
        _split(state, server, run.floor, unused)
    if chosen == former and run.busy_only:  # Otherwise no bid shows that an outage has begun.
        return
    server.used_until = run.now - unused
    if not run.floor and former != NONE:
        _grant(state, former, 0.0, unused)
    if not run.floor and chosen != NONE:
        _grant(state, chosen, server.rate, unused)
    if run.reads_idle:
        _tell_idle(state, former)
        _tell_idle(state, chosen)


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
        server = state.servers[state.slots[state.slot_of_replica[replica]].server]
        count = server.connections + (0 if server.rate else _WHILE_DOWN)
        if count < fewest:
            best, fewest, tied = replica, count, 1
        elif count == fewest:
            tied += 1
            if _draw(run, tied) == 0:
                best = replica
    return best


@inlined
def _tell_idle(state: SimulatorState, number: int) -> None:
    """A queue hears how idle a server has been with each grant that it gains, keeps or loses."""
    if number != NONE:
        slot, replica = state.slots[number], state.offers[number].replica
        share = state.meters[slot.server].share
        state.queues[slot.file].heard_news |= share != state.heard_idle[replica]
        state.heard_idle[replica] = share


@inlined
def _grant(state: SimulatorState, number: int, rate: float, unused: float) -> None:
    run = state.run[0]
    if run.limits_clients:
        state.offers[number].granted = rate
    elif run.lends:
        lend(state, number, rate, unused)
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
def _split(state: SimulatorState, server: Record, part: float, unused: float) -> None:
    """`policies.shares` for that part of the rate. The rest goes to the queue that it serves."""
    run = state.run[0]
    total, count = 0.0, 0
    for number in range(server.first, server.end):
        if _eligible(run, state.slots[number]):
            total += state.slots[number].weight
            count += 1
    for number in range(server.first, server.end):
        slot = state.slots[number]
        share = part * (slot.weight / total if total else 1 / count)
        share += (1 - part) * (number == server.serving)
        _grant(state, number, server.rate * share if _eligible(run, slot) else 0.0, unused)


@inlined
def follow_plan(state: SimulatorState) -> None:
    """Past the lengths that the plan covers, the longest queue is served, which is stable."""
    row, covered = 0, True
    for file in range(len(state.queues)):
        length = state.queues[file].announced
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
        _grant(state, number, rate, 0.0)


@inlined
def _draw(run: Record, count: int) -> int:
    """A whole number below `count`, from the high bits of Knuth's 64-bit congruential generator."""
    run.random = run.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return widened(run.random >> np.uint64(32)) * count >> 32
