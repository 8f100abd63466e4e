"""Compiled: the requests of a lane, their remaining work, and when the next one is done."""

import numpy as np

from whittlecdn.evaluation.compiled import inlined
from whittlecdn.evaluation.simulator.state import NONE, Array, Record, SimulatorState


@inlined
def touch(run: Record, lanes: Array, number: int) -> Record:
    """Bring a lane up to now, ahead of a change. `reschedule` then finds its next departure."""
    lane = lanes[number]
    if not lane.touched:
        elapsed = (run.now - lane.since) * (lane.count > 0)
        lane.work_left -= lane.speed * elapsed
        lane.offset += lane.follower_speed * elapsed
        lane.busy += elapsed
        lane.since = run.now
        lane.touched = True
        lane.next_touched = run.touched
        run.touched = number
    return lane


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
        moving = lane.count > 0 and lane.speed > 0
        due = run.now + max(lane.work_left, 0.0) / lane.speed if moving else np.inf
        _enter(state.calendar, number, due)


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
def join(run: Record, requests: Array, lane: Record, number: int) -> None:
    work = requests[number].size
    lane.count += 1
    if lane.count == 1:
        lane.leader, lane.work_left, lane.offset = number, work, 0.0
        return
    if run.shortest_first and work < lane.work_left:
        number, lane.leader = lane.leader, number
        work, lane.work_left = lane.work_left, work
    follower = requests[number]
    follower.key, follower.left, follower.right = work + lane.offset, NONE, NONE
    if run.shortest_first:
        lane.followers = _merge(requests, lane.followers, number)
    elif lane.followers == NONE:
        lane.followers = lane.last = number
    else:
        requests[lane.last].left = number
        lane.last = number


@inlined
def promote(requests: Array, lane: Record) -> None:
    """The leader is done: the first follower takes its place."""
    lane.count -= 1
    if lane.count:
        follower = requests[lane.followers]
        lane.leader, lane.work_left = lane.followers, follower.key - lane.offset
        # A first-come list is a heap whose right branches are all empty.
        lane.followers = _merge(requests, follower.left, follower.right)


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
