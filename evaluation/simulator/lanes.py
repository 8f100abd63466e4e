"""Compiled: the requests of a lane, their remaining work, and when the next one is done.

In the order of service, a lane has its *capped* requests, which take all that their clients can;
then its *leader*, which takes what they leave; then its *followers*, which have only the guard.
Without a client rate none is capped. A lane that is not empty always has a leader.
"""

import numpy as np

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.capped import (
    add_capped,
    first_in_order,
    last_in_order,
    remove_capped,
    work_left,
)
from whittlecdn.evaluation.simulator.state import NONE, Array, Record, SimulatorState


@inlined
def touch(run: Record, lanes: Array, number: int) -> Record:
    """Bring a lane up to now, ahead of a change. `reschedule` then finds its next departure."""
    lane = lanes[number]
    if not lane.touched:
        elapsed = (run.now - lane.since) * (lane.count > 0)
        lane.work_left -= lane.speed * elapsed
        lane.offset += lane.follower_speed * elapsed
        lane.served += lane.rate * elapsed
        lane.busy += elapsed
        lane.since = run.now
        lane.touched = True
        lane.next_touched = run.touched
        run.touched = number
    return lane


@inlined
def set_rate(run: Record, lanes: Array, slot: Record, rate: float) -> None:
    """Change what one server gives a lane."""
    if rate != slot.rate:
        lane = touch(run, lanes, widened(slot.file))
        slot.work += (slot.rate - rate) * lane.busy
        lane.grants += (rate > 0) - (slot.rate > 0)
        # A running sum would leave a rounding error where the rate should be zero.
        lane.rate = lane.rate + (rate - slot.rate) if lane.grants else 0.0
        slot.rate = rate


@inlined
def reschedule(state: SimulatorState) -> None:
    run = state.run[0]
    while run.touched != NONE:
        number = run.touched
        lane = state.lanes[number]
        run.touched = lane.next_touched
        lane.touched = False
        lane.follower_speed = lane.rate * run.guard / max(lane.count, 1) if run.guard else 0.0
        lane.speed = lane.rate * (1 - run.guard) + lane.follower_speed
        capped_due = _cap(state, lane, state.links[number]) if run.limits_clients else np.inf
        moving = lane.count > 0 and lane.speed > 0
        due = run.now + max(lane.work_left, 0.0) / lane.speed if moving else np.inf
        _enter(state.calendar, number, min(due, capped_due))


@inlined
def _cap(state: SimulatorState, lane: Record, link: Record) -> float:
    """Pass what the leader cannot take on to those behind. Returns when a capped one is done."""
    run, requests = state.run[0], state.requests
    headroom, wanted = link.client_rate - lane.follower_speed, 0
    if lane.count and 0 < headroom < np.inf:
        wanted = int(min(max(lane.speed - lane.follower_speed, 0.0) / headroom, lane.count - 1))
        lane.speed -= wanted * headroom
    while link.capped < wanted:
        add_capped(run, requests, link, widened(lane.leader), lane.work_left)
        _promote_follower(requests, lane)
    while link.capped > wanted:
        _demote_leader(requests, lane)
        _demote_capped(run, requests, lane, link)
    return float(requests[link.first_capped].key) if wanted else np.inf


@inlined
def _enter(calendar: Array, lane: int, time: float) -> None:
    """Set a lane's departure time in the tournament tree, and update the winners above it."""
    node = np.uint64(len(calendar) // 2 + lane)
    one = np.uint64(1)
    while node and (calendar[node].time != time or calendar[node].lane != lane):
        calendar[node].time, calendar[node].lane = time, lane
        rival = calendar[node ^ one]
        rival_time, rival_lane = rival.time, rival.lane
        lane = rival_lane if rival_time < time else lane
        time = min(rival_time, time)
        node >>= one


@inlined
def join(state: SimulatorState, lane_number: int, number: int) -> None:
    run, requests = state.run[0], state.requests
    lane, work = touch(run, state.lanes, lane_number), requests[number].size
    lane.count += 1
    if lane.count == 1:
        lane.leader, lane.work_left = number, work
        lane.offset = lane.served = 0.0
    elif not run.shortest_first:
        _follow(requests[number], lane, work)
        if lane.followers == NONE:
            lane.followers = number
        else:
            requests[lane.last].left = number
        lane.last = number
    elif _has_capped(state, lane_number) and work < _most_capped_work(state, lane_number):
        add_capped(run, requests, state.links[lane_number], number, work)
    else:
        if work < lane.work_left:
            number, lane.leader = lane.leader, number
            work, lane.work_left = lane.work_left, work
        _follow(requests[number], lane, work)
        lane.followers = _merge(requests, lane.followers, number)


@inlined
def finish(state: SimulatorState, lane_number: int) -> int:
    """Remove the request that is done now, and return it."""
    run, requests = state.run[0], state.requests
    lane = touch(run, state.lanes, lane_number)
    lane.count -= 1
    done = widened(lane.leader)
    if _has_capped(state, lane_number):
        link = state.links[lane_number]
        if requests[link.first_capped].key <= run.now:
            done = widened(link.first_capped)
            remove_capped(run, requests, link, done)
            return done
        if lane.followers == NONE:
            _demote_capped(run, requests, lane, link)
            return done
    if lane.count:
        _promote_follower(requests, lane)
    return done


@inlined
def first_work_left(state: SimulatorState, lane_number: int) -> float:
    """In the first request of a lane that is up to date."""
    if _has_capped(state, lane_number):
        run, link = state.run[0], state.links[lane_number]
        return work_left(run, link, state.requests[first_in_order(run, state.requests, link)])
    return float(state.lanes[lane_number].work_left)


@inlined
def _has_capped(state: SimulatorState, lane_number: int) -> bool:
    return bool(state.run[0].limits_clients and state.links[lane_number].capped)


@inlined
def _most_capped_work(state: SimulatorState, lane_number: int) -> float:
    link = state.links[lane_number]
    return work_left(state.run[0], link, state.requests[link.last_capped])


@inlined
def _follow(request: Record, lane: Record, work: float) -> None:
    request.key, request.left, request.right = work + lane.offset, NONE, NONE


@inlined
def _promote_follower(requests: Array, lane: Record) -> None:
    follower = requests[lane.followers]
    lane.leader, lane.work_left = lane.followers, follower.key - lane.offset
    # A first-come list is a heap whose right branches are all empty.
    lane.followers = _merge(requests, follower.left, follower.right)


@inlined
def _demote_leader(requests: Array, lane: Record) -> None:
    """It comes before every follower, so it is the new head of their list or root of their heap."""
    leader = requests[lane.leader]
    _follow(leader, lane, lane.work_left)
    if lane.followers == NONE:
        lane.last = lane.leader
    leader.left, lane.followers = lane.followers, lane.leader


@inlined
def _demote_capped(run: Record, requests: Array, lane: Record, link: Record) -> None:
    lane.leader = number = last_in_order(run, requests, link)
    lane.work_left = remove_capped(run, requests, link, number)


@inlined
def _merge(requests: Array, one: int, other: int) -> int:
    """The root of two skew heaps joined."""
    root = parent = NONE
    while one != NONE and other != NONE:
        if requests[other].key < requests[one].key:
            one, other = other, one
        if parent == NONE:
            root = one
        else:
            requests[parent].left = one
        parent, one = one, requests[one].right
        requests[parent].right = requests[parent].left
    rest = max(one, other)
    if parent == NONE:
        return rest
    requests[parent].left = rest
    return root
