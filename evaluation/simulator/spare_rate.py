"""Compiled: where a server's rate goes when clients cannot take all that it grants.

With pooling, what is *available* to a queue at a server is what the better bidders leave, and the
queue takes the same fraction of that at each of its servers, as a real one does. What it takes
changes what others have, so they become *unsettled* and choose again, until nothing changes.
"""

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.lanes import set_rate, touch
from whittlecdn.evaluation.simulator.state import (
    NO_BID,
    NONE,
    SMALLEST_BID,
    Record,
    SimulatorState,
)

_NEGLIGIBLE = 1e-9
"""A smaller fraction of a server's rate is a rounding error."""
_WORTH_SPREADING = 0.1
"""A queue that has all it can take spreads itself anew only after a change of this fraction.

Otherwise every event would ripple through the whole network.
"""
# Servers may rank the same queues differently, and then the choices can go round in a circle.
# After this many, a queue takes only what is free, and leaves the others be.
_MOST_VISITS = 100


@inlined
def unsettle(state: SimulatorState, file: int) -> None:
    run, link = state.run[0], state.links[file]
    if not link.unsettled:
        link.unsettled, link.next_unsettled = True, NONE
        if run.first_unsettled == NONE:
            run.first_unsettled = file
        else:
            state.links[run.last_unsettled].next_unsettled = file
        run.last_unsettled = file


@inlined
def unsettle_server(state: SimulatorState, server: Record) -> None:
    for number in range(server.first, server.end):
        file = widened(state.slots[number].file)
        if state.lanes[file].count:
            unsettle(state, file)


@inlined
def settle(state: SimulatorState) -> None:
    run = state.run[0]
    while run.first_unsettled != NONE:
        file = run.first_unsettled
        link = state.links[file]
        run.first_unsettled, link.unsettled = link.next_unsettled, False
        link.visits = link.visits + 1 if link.visited_at == run.now else 1
        link.visited_at = run.now
        _take(state, file, link.visits > _MOST_VISITS)


@inlined
def _take(state: SimulatorState, file: int, only_free: bool) -> None:
    run, queue, count = state.run[0], state.queues[file], state.lanes[file].count
    replicas = range(queue.first_replica, queue.first_replica + queue.replicas)
    total = 0.0
    for replica in replicas:
        number = state.slot_of_replica[replica]
        state.offers[number].available = _available(state, number, only_free)
        total += state.offers[number].available
    fraction = min(count * state.links[file].client_rate / total, 1.0) if count and total else 0.0
    for replica in replicas:
        number = state.slot_of_replica[replica]
        slot, rate = state.slots[number], fraction * state.offers[number].available
        change = rate - slot.rate
        set_rate(run, state.lanes, slot, rate)
        if run.busy_only and not only_free:
            _unsettle_rivals(state, number, change)


@inlined
def _unsettle_rivals(state: SimulatorState, number: int, change: float) -> None:
    """A slot's rate has changed. A small change matters only to those who lose or can gain."""
    server = state.servers[state.slots[number].server]
    if abs(change) <= _NEGLIGIBLE * server.rate:
        return
    taken = 0.0
    for other in range(server.first, server.end):
        taken += state.slots[other].rate
    overdrawn = taken > server.rate * (1 + _NEGLIGIBLE)
    for other in range(server.first, server.end):
        rival = widened(state.slots[other].file)
        lane = state.lanes[rival]
        if lane.count and (_yields(state, other, number) or _has_floor(state, number, other)):
            wanting = lane.rate < lane.count * state.links[rival].client_rate * (1 - _NEGLIGIBLE)
            loses, gains = overdrawn and state.slots[other].rate > 0, wanting and change < 0
            if loses or gains or abs(change) > _WORTH_SPREADING * server.rate:
                unsettle(state, rival)


@inlined
def _available(state: SimulatorState, number: int, only_free: bool) -> float:
    slot, granted = state.slots[number], state.offers[number].granted
    if slot.bid == NO_BID or not state.run[0].busy_only:
        return float(granted)
    server = state.servers[slot.server]
    left = server.rate
    for other in range(server.first, server.end):
        if _yields(state, number, other) or (only_free and other != number):
            left -= state.slots[other].rate
        elif _has_floor(state, other, number):
            left -= min(state.slots[other].rate, state.offers[other].granted)
    left = left if left > _NEGLIGIBLE * server.rate else 0.0
    return float(left if only_free else max(left, granted))


@inlined
def _yields(state: SimulatorState, number: int, other: int) -> bool:
    """Whether, beyond its own grant, one slot may have only what the other leaves."""
    if state.run[0].rule != SMALLEST_BID:
        return number != other
    bid, other_bid = state.slots[number].bid, state.slots[other].bid
    return bool(other_bid < bid or (other_bid == bid and other < number))


@inlined
def _has_floor(state: SimulatorState, number: int, other: int) -> bool:
    """Whether one slot may take its own grant ahead of the other, whatever they bid."""
    return bool(state.run[0].floor and number != other)


@inlined
def share_among_connections(state: SimulatorState, lane_number: int) -> None:
    """Without pooling: equal shares of that lane's server, but none above its client's rate.

    A server's lanes run from the slowest clients to the fastest, so one pass is enough.
    """
    run, link = state.run[0], state.links[lane_number]
    server = state.servers[link.server]
    rate_left, connections_left = server.rate, widened(server.connections)
    for number in range(widened(link.first_of_server), len(state.lanes)):
        if not connections_left:
            return
        if state.lanes[number].count:
            lane = touch(run, state.lanes, number)
            rate = lane.count * min(state.links[number].client_rate, rate_left / connections_left)
            state.links[number].work += (lane.rate - rate) * lane.busy
            lane.rate = rate
            rate_left -= rate
            connections_left -= lane.count
