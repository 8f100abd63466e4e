"""Compiled: `agents.lending`, by which no rate is lost while messages are on their way.

A queue that empties returns its grants at once, and ignores any more until its servers have heard.
The next queue that a server chooses counts the time since then as work done.
"""

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.lanes import set_rate, touch
from whittlecdn.evaluation.simulator.state import NO_BID, NONE, SPLIT, Record, SimulatorState


@inlined
def return_grants(state: SimulatorState, queue: Record) -> None:
    run = state.run[0]
    for replica in range(queue.first_replica, queue.first_replica + queue.replicas):
        number = state.slot_of_replica[replica]
        slot = state.slots[number]
        state.offers[number].returns += 1
        if slot.rate:
            state.servers[slot.server].used_until = run.now
            set_rate(run, state.lanes, slot, 0.0)


@inlined
def note_bid(state: SimulatorState, notice: Record) -> float:
    """Call before the slot takes the new bid. Returns for how long its server has been unused."""
    run, slot, offer = state.run[0], state.slots[notice.slot], state.offers[notice.slot]
    offer.returns -= notice.emptied
    if slot.bid == NO_BID:
        offer.bidding_since = notice.time - run.delay
    server = state.servers[slot.server]
    is_returned = notice.emptied and server.serving == notice.slot and run.rule != SPLIT
    return float(run.now - server.used_until) if is_returned or server.serving == NONE else 0.0


@inlined
def lend(state: SimulatorState, number: int, rate: float, unused: float) -> None:
    """The slot is to have `rate`, from a server that has been `unused` for that long."""
    run, slot, offer = state.run[0], state.slots[number], state.offers[number]
    if offer.returns:
        return
    if unused and rate > slot.rate:
        lane = touch(run, state.lanes, widened(slot.file))
        since = max(state.requests[lane.leader].arrived, offer.bidding_since)
        work = min((rate - slot.rate) * min(unused, run.now - since), max(lane.work_left, 0.0))
        lane.work_left -= work
        lane.served += work
        slot.work += work
    set_rate(run, state.lanes, slot, rate)
