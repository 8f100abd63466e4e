"""Compiled: the event loop."""

import math

import numpy as np

from whittlecdn.evaluation.compiled import compiled, inlined, widened
from whittlecdn.evaluation.simulator.bidding import delist, enlist, send_bids
from whittlecdn.evaluation.simulator.lanes import finish, join, reschedule
from whittlecdn.evaluation.simulator.lending import return_grants
from whittlecdn.evaluation.simulator.lookahead import (
    FEWEST_FILE_TYPES,
    look_ahead,
    prefetch,
    soon_to_arrive,
    soon_to_depart,
)
from whittlecdn.evaluation.simulator.rules import follow_plan, hear, least_connected
from whittlecdn.evaluation.simulator.spare_rate import settle, share_among_connections, unsettle
from whittlecdn.evaluation.simulator.state import (
    BUCKETS,
    FIRST_BUCKET,
    INDEX_FAILED,
    LEAST_CONNECTIONS,
    NONE,
    NOTICES_FULL,
    PLAN,
    Array,
    BiddingState,
    Record,
    SimulatorState,
)
from whittlecdn.scheduling.arrays import Floats, Ints
from whittlecdn.workload.histogram import BUCKETS_PER_E_FOLD, SHORTEST_TIME


@compiled
def advance(
    state: SimulatorState,
    bidding: BiddingState,
    times: Floats,
    files: Ints,
    sizes: Floats,
    until: float,
) -> int:
    """Carry out every event up to `until`, with arrivals from the block given.

    Returns NONE, or why it stopped early: a file type at the end of its tables, or a code.
    """
    run = state.run[0]
    pooled = run.rule < LEAST_CONNECTIONS
    large = pooled and len(state.queues) >= FEWEST_FILE_TYPES
    first = widened(0)  # Given a literal, numba would compile each function again for it.
    upcoming = first, first, first, first
    while run.notices_end + run.most_replicas <= len(state.notices):
        departure = state.calendar[1].time
        arrival = times[run.next_arrival] if run.next_arrival < len(times) else np.inf
        in_flight = run.next_notice < run.notices_end
        notice = state.notices[run.next_notice].time if in_flight else np.inf
        stale = run.now if run.next_stale < len(bidding.stale) else np.inf
        now = min(departure, arrival, notice, stale)
        if now > until or now == np.inf:
            return NONE
        run.now, file = now, widened(NONE)

        if now < notice:
            if now == stale:
                file, change = _refresh(state, bidding.stale), 0
            elif now == departure:
                file, change = _depart(state, bidding.backlogs, state.calendar[1].lane), -1
            else:
                file, change = files[run.next_arrival], 1
                _arrive(state, bidding.backlogs, file, sizes[run.next_arrival])
            length = _resize(state, file, change)
            returns_grants = run.lends and change < 0 and not length
            if pooled and not _publish(state, bidding, file, returns_grants):
                return INDEX_FAILED
        if pooled:
            _deliver_notices(state)
        reschedule(state)
        if large and file != NONE:
            soon = soon_to_arrive(state, files) if now == arrival else soon_to_depart(state, file)
            upcoming = look_ahead(state, soon, upcoming)
        if file != NONE and state.queues[file].length == state.queues[file].max_length:
            return int(file)
    return NOTICES_FULL


@inlined
def _publish(state: SimulatorState, bidding: BiddingState, file: int, returns_grants: bool) -> bool:
    if returns_grants:
        return_grants(state, state.queues[file])
    if state.run[0].limits_clients:
        unsettle(state, file)
    return send_bids(state, bidding, file, returns_grants)


@inlined
def _deliver_notices(state: SimulatorState) -> None:
    run = state.run[0]
    for notice in state.notices[run.next_notice : run.notices_end]:
        if notice.time > run.now:
            break
        hear(state, notice)
        run.next_notice += 1
    else:
        run.next_notice = run.notices_end = 0
    if run.rule == PLAN:
        follow_plan(state)
    if run.limits_clients:
        settle(state)


@inlined
def _refresh(state: SimulatorState, stale: Ints) -> int:
    """Take the next file type whose servers have changed. With pooling, its bids do the rest."""
    run = state.run[0]
    file: int = stale[run.next_stale]
    run.next_stale += 1
    if run.rule >= LEAST_CONNECTIONS:
        queue = state.queues[file]
        for replica in range(queue.first_replica, queue.first_replica + queue.replicas):
            share_among_connections(state, state.lane_of_replica[replica])
    return file


@inlined
def _arrive(state: SimulatorState, backlogs: Array, file: int, size: float) -> None:
    run, queue = state.run[0], state.queues[file]
    run.next_arrival += 1
    queue.sent += 1
    number = run.free_request
    if number == NONE:
        number = run.unused_request
        run.unused_request += 1
    else:
        run.free_request = state.requests[number].left
    request = state.requests[number]
    request.arrived, request.size, request.file = run.now, size, file
    if run.has_own_index:
        enlist(state.requests, backlogs, queue, number)
    if run.rule < LEAST_CONNECTIONS:
        join(state, file, number)
    else:
        lane = state.lane_of_replica[least_connected(state, queue)]
        join(state, lane, number)
        _connect(state, lane, widened(1))


@inlined
def _depart(state: SimulatorState, backlogs: Array, lane: int) -> int:
    """Finish a lane's next request, and return its file type."""
    run, number = state.run[0], finish(state, lane)
    request = state.requests[number]
    request.left, run.free_request = run.free_request, number
    if run.rule >= LEAST_CONNECTIONS:
        _connect(state, lane, widened(-1))
    if run.has_own_index:
        delist(state.requests, backlogs, request)
    if len(state.finished):
        row = state.finished[run.finished_end]
        row.arrived, row.departed = request.arrived, run.now
        row.size, row.file = request.size, request.file
        run.finished_end += 1
    if request.arrived >= run.timed_from:
        _record_time(state, request)
    return widened(request.file)


@inlined
def _connect(state: SimulatorState, lane: int, change: int) -> None:
    state.servers[state.links[lane].server].connections += change
    if state.run[0].limits_clients or state.run[0].has_outages:
        share_among_connections(state, lane)


@inlined
def _resize(state: SimulatorState, file: int, change: int) -> int:
    run, queue = state.run[0], state.queues[file]
    run.events += abs(change)
    queue.cost += queue.cost_rate * (run.now - queue.since)
    queue.since = run.now
    length: int = queue.length + change
    queue.length = length
    bits = np.int64(state.tables[queue.table + length * (queue.replicas + 1)])
    queue.cost_rate = bits.view(np.float64)
    return length


@inlined
def _record_time(state: SimulatorState, request: Record) -> None:
    run, queue = state.run[0], state.queues[request.file]
    time = run.now - request.arrived
    queue.total_time += time
    bucket = _bucket(time)
    state.times[bucket] += 1
    # A file type's cell is seldom in the cache, so it is fetched now and counted next time.
    if run.uncounted_cell != NONE:
        state.file_times[run.uncounted_cell] += 1
    run.uncounted_cell = request.file * run.cells + (bucket >> run.coarseness)
    prefetch(state.file_times, run.uncounted_cell)
    size_class = state.size_classes[_bucket(request.size / run.size_unit)]
    size_class.count += 1
    size_class.total_slowdown += time * queue.top_speed / request.size


@inlined
def _bucket(value: float) -> int:
    """`Histogram.add`, compiled, and counting from 0."""
    bucket = math.floor(math.log(max(value, SHORTEST_TIME)) * BUCKETS_PER_E_FOLD)
    return min(bucket - FIRST_BUCKET, BUCKETS - 1)
