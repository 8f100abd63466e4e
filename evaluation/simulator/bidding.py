"""Compiled: a queue works out its bids, and sends them to its servers."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.lanes import first_work_left, touch
from whittlecdn.evaluation.simulator.state import (
    KEYS_PER_UNIT,
    NO_BID,
    NONE,
    NOT_IN_TABLE,
    PLAIN_BITS_DROPPED,
    Array,
    BiddingState,
    Operation,
    Record,
    SimulatorState,
)
from whittlecdn.scheduling import idle
from whittlecdn.scheduling.bids import LEAST_WORK

_fill_in_unknown, _weigh_shares = inlined(idle.fill_in_unknown), inlined(idle.weigh_shares)


def _emit_call(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
    word = ir.IntType(64)
    function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word]).as_pointer())
    return builder.call(function, [arguments[1]])


def _type_call(_: Any, address: Any, argument: Any) -> Any:
    return types.int64(types.int64, types.int64), _emit_call


_call: Any = intrinsic(_type_call)
"""`_call(address, argument)`. To pass the function itself would compile the loop anew each time."""


@inlined
def send_bids(state: SimulatorState, bidding: BiddingState, file: int, emptied: bool) -> bool:
    """Returns False if a user's index has failed."""
    run, queue = state.run[0], state.queues[file]
    row = queue.table + queue.length * (queue.replicas + 1) + 1
    notices = state.notices[run.notices_end : run.notices_end + queue.replicas]
    run.notices_end += queue.replicas
    is_complete = True
    for place in range(queue.replicas):
        notice = notices[place]
        notice.time, notice.length, notice.emptied = run.now + run.delay, queue.length, emptied
        notice.slot = state.slot_of_replica[queue.first_replica + place]
        notice.bid = state.tables[row + place]
        is_complete &= notice.bid != NOT_IN_TABLE
    if run.knows_sizes and queue.length:
        _divide_by_work(state, bidding, file, notices)
    return is_complete or _ask_own_index(state, bidding, file, notices)


@inlined
def enlist(requests: Array, backlogs: Array, queue: Record, number: int) -> None:
    """Add a request to its backlog, before the queue counts it."""
    request = requests[number]
    backlog = backlogs[request.file]
    request.older, request.newer = backlog.newest if queue.length else NONE, NONE
    if queue.length:
        requests[backlog.newest].newer = number
    else:
        backlog.oldest, backlog.work = number, 0.0
    backlog.newest = number
    backlog.work += request.size


@inlined
def delist(requests: Array, backlogs: Array, request: Record) -> None:
    backlog = backlogs[request.file]
    if request.older == NONE:
        backlog.oldest = request.newer
    else:
        requests[request.older].newer = request.newer
    if request.newer == NONE:
        backlog.newest = request.older
    else:
        requests[request.newer].older = request.older


@inlined
def _divide_by_work(
    state: SimulatorState, bidding: BiddingState, file: int, notices: Array
) -> None:
    """`Policy.bid` and `Bid.per`, compiled."""
    queue, left = state.queues[file], _leader_left(state, file)
    first, end = queue.first_replica, queue.first_replica + queue.replicas
    if queue.heard_news:
        queue.heard_news = False
        _fill_in_unknown(state.heard_idle[first:end], bidding.idle)
        factors = bidding.indices  # Only a user's index needs those registers.
        _weigh_shares(bidding.rates[first:end], bidding.idle, factors)
        for place in range(queue.replicas):
            weighs = bidding.weighs_idle[first + place]
            bidding.idle_keys[first + place] = _log_key(factors[place] ** -2) if weighs else 0
    work = _log_key(left)
    for place in range(queue.replicas):
        if notices[place].bid != NO_BID:
            notices[place].bid += work + bidding.idle_keys[first + place]


@inlined
def _log_key(factor: float) -> int:
    return widened(np.rint(np.log(factor) * KEYS_PER_UNIT))


@inlined
def _ask_own_index(state: SimulatorState, bidding: BiddingState, file: int, notices: Array) -> bool:
    run, queue, values = state.run[0], state.queues[file], bidding.values
    backlog, left = bidding.backlogs[file], _leader_left(state, file)
    total = max(backlog.work - state.lanes[file].served, left) if queue.length > 1 else left
    values[0], values[1], values[2] = queue.length, left, total
    values[3], values[4] = state.requests[backlog.oldest].arrived, run.now
    first, indices = queue.first_replica, bidding.indices
    _fill_in_unknown(state.heard_idle[first : first + queue.replicas], bidding.idle)
    for place in range(queue.replicas):
        indices[place] = math.nan
    for instruction in bidding.instructions[backlog.first_instruction : backlog.end_instruction]:
        values[instruction.target] = _execute(instruction, values)

    must_ask = run.checks_trace
    for place in range(queue.replicas):
        must_ask |= notices[place].bid == NOT_IN_TABLE and math.isnan(indices[place])
    if must_ask and not _call(run.callback, file):
        return False
    for place in range(queue.replicas):
        if notices[place].bid == NOT_IN_TABLE:
            notices[place].bid = _plain_key(indices[place])
    return True


@inlined
def _execute(instruction: Record, values: Array) -> float:
    """NaN where Python might raise an exception instead, and wherever an operand is NaN."""
    operation, a, b = instruction.operation, values[instruction.a], values[instruction.b]
    if operation == Operation.MULTIPLY.value:
        result = a * b
    elif operation == Operation.ADD.value:
        result = a + b
    elif operation == Operation.DIVIDE.value:
        result = a / b
    elif operation == Operation.SUBTRACT.value:
        result = a - b
    elif operation == Operation.COPY.value:
        return float(a)
    elif operation == Operation.CHOOSE.value:
        return float(a if math.isnan(a) else b if a else values[instruction.c])
    elif operation == Operation.LESS.value:
        result = 1.0 if a < b else 0.0 if a >= b else math.nan
    else:
        result = _function(operation, a, b)
    return float(result) if math.isfinite(result) else math.nan


@inlined
def _function(operation: int, a: float, b: float) -> float:
    if operation == Operation.SQRT.value:
        result = math.sqrt(a)
    elif operation == Operation.POWER.value:
        result = math.pow(a, b)
    elif operation == Operation.LOG.value:
        result = math.log(a)
    elif operation == Operation.EXP.value:
        result = math.exp(a)
    elif operation == Operation.LOG1P.value:
        result = math.log1p(a)
    elif operation == Operation.LOG2.value:
        result = np.log2(a)
    elif operation == Operation.LOG10.value:
        result = math.log10(a)
    elif operation == Operation.FLOOR.value:
        result = np.floor(a)
    else:
        result = a // b if operation == Operation.FLOOR_DIVIDE.value else a % b
    return float(result)


@inlined
def _plain_key(index: float) -> int:
    """`bid_keys` for the plain tier, compiled."""
    bits = widened(np.float64(abs(index)).view(np.int64))
    size = (bits + (1 << (PLAIN_BITS_DROPPED - 1))) >> PLAIN_BITS_DROPPED
    return NO_BID if index == math.inf else -size if index < 0 else size


@inlined
def _leader_left(state: SimulatorState, file: int) -> float:
    touch(state.run[0], state.lanes, file)
    return max(first_work_left(state, file), LEAST_WORK)
