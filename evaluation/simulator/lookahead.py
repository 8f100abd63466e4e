"""Compiled: fetching what the next events will touch, for networks that outgrow the cache.

An event follows a chain of records: queue, replica, slot, server, rival lane. In a large network
each link is a wait for memory. But we can tell which file types are soon to have an event, and so
walk their chains ahead of time, one link per event. None of this changes any result.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.state import Array, SimulatorState
from whittlecdn.scheduling.arrays import Ints

FEWEST_FILE_TYPES = 1_000
"""Below this, all is in the cache and looking ahead only costs time."""

Upcoming = tuple[int, int, int, int]
"""The file types whose chains are being walked, the latest first."""

_ARRIVALS_AHEAD = 4
_CALENDAR_BRANCHES = 64
_COLD_CALENDAR_LEVELS = 4
_MOST_RIVALS = 4


def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    address = builder.bitcast(builder.gep(array.data, [arguments[1]]), byte)
    # To read, into every level of the cache, as data.
    hints = word(0), word(3), word(1)
    builder.call(builder.module.declare_intrinsic("llvm.prefetch", [byte], kind), [address, *hints])


def _type_prefetch(_: Any, array: Any, index: Any) -> Any:
    return types.void(array, types.intp), _emit_prefetch


prefetch: Any = intrinsic(_type_prefetch)
"""`prefetch(array, index)` is only a hint, and so harmless outside the array."""


@inlined
def soon_to_arrive(state: SimulatorState, files: Ints) -> int:
    return widened(files[min(state.run[0].next_arrival + _ARRIVALS_AHEAD, len(files) - 1)])


@inlined
def soon_to_depart(state: SimulatorState, departed: int) -> int:
    """The lane that has just come first in the departed one's branch of the calendar."""
    branch = _CALENDAR_BRANCHES + departed * _CALENDAR_BRANCHES // (len(state.calendar) // 2)
    return widened(state.calendar[branch].lane)


@inlined
def look_ahead(state: SimulatorState, file: int, upcoming: Upcoming) -> Upcoming:
    """Start on the chain of `file`, and take each earlier one a link further."""
    _fetch_record(state.queues, file)
    _fetch_lane(state, file)

    queue, lane = state.queues[upcoming[0]], state.lanes[upcoming[0]]
    row = queue.table + queue.length * (queue.replicas + 1)
    prefetch(state.tables, row - queue.replicas - 1)
    prefetch(state.tables, row + 2 * queue.replicas + 1)
    prefetch(state.slot_of_replica, queue.first_replica)
    _fetch_record(state.requests, lane.leader)
    _fetch_record(state.requests, lane.followers)
    prefetch(state.requests, lane.last)

    for replica in _replicas(state, upcoming[1]):
        _fetch_record(state.slots, state.slot_of_replica[replica])
    for replica in _replicas(state, upcoming[2]):
        slot = state.slot_of_replica[replica]
        prefetch(state.servers, state.slots[slot].server)
        prefetch(state.slots, slot - 1)
        prefetch(state.slots, slot + 2)
    for replica in _replicas(state, upcoming[3]):
        slot = state.slot_of_replica[replica]
        server = state.servers[state.slots[slot].server]
        for rival in range(server.first, min(server.end, server.first + _MOST_RIVALS)):
            if rival != slot:
                _fetch_lane(state, widened(state.slots[rival].file))
    return file, upcoming[0], upcoming[1], upcoming[2]


@inlined
def _replicas(state: SimulatorState, file: int) -> range:
    queue = state.queues[file]
    return range(queue.first_replica, queue.first_replica + queue.replicas)


@inlined
def _fetch_lane(state: SimulatorState, lane: int) -> None:
    _fetch_record(state.lanes, lane)
    leaf = len(state.calendar) // 2 + lane
    for level in range(_COLD_CALENDAR_LEVELS):
        prefetch(state.calendar, leaf >> level)


@inlined
def _fetch_record(records: Array, number: int) -> None:
    """A record may straddle two lines of the cache; the next one starts where it ends."""
    prefetch(records, number)
    prefetch(records, number + 1)
