"""Compiled: a lane's requests that run at their client's full rate, in the order that they end.

All move at one fixed speed, so each has a fixed time of departure until it is slowed again.
"""

from whittlecdn.evaluation.compiled import inlined, widened
from whittlecdn.evaluation.simulator.state import NONE, Array, Record


@inlined
def add_capped(run: Record, requests: Array, link: Record, number: int, work: float) -> None:
    request = requests[number]
    request.key = run.now + max(work, 0.0) / link.client_rate
    before, after = widened(link.last_capped), NONE
    while before != NONE and requests[before].key > request.key:
        before, after = widened(requests[before].left), before
    _connect(requests, link, before, number)
    _connect(requests, link, number, after)
    link.capped += 1


@inlined
def remove_capped(run: Record, requests: Array, link: Record, number: int) -> float:
    """Returns the work that it has left."""
    request = requests[number]
    _connect(requests, link, widened(request.left), widened(request.right))
    link.capped -= 1
    return work_left(run, link, request)


@inlined
def work_left(run: Record, link: Record, request: Record) -> float:
    return float((request.key - run.now) * link.client_rate)


@inlined
def first_in_order(run: Record, requests: Array, link: Record) -> int:
    return widened(link.first_capped) if run.shortest_first else _by_arrival(requests, link, 1.0)


@inlined
def last_in_order(run: Record, requests: Array, link: Record) -> int:
    return widened(link.last_capped) if run.shortest_first else _by_arrival(requests, link, -1.0)


@inlined
def _by_arrival(requests: Array, link: Record, sign: float) -> int:
    """The earliest to arrive, or with a negative `sign` the latest."""
    best = number = widened(link.first_capped)
    while number != NONE:
        if sign * requests[number].arrived < sign * requests[best].arrived:
            best = number
        number = widened(requests[number].right)
    return best


@inlined
def _connect(requests: Array, link: Record, before: int, after: int) -> None:
    if before == NONE:
        link.first_capped = after
    else:
        requests[before].right = after
    if after == NONE:
        link.last_capped = before
    else:
        requests[after].left = before
