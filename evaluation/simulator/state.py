"""All that the compiled loop reads and writes, as arrays of records.

A *queue* is a file type's length and cost. A *lane* is a set of requests that share one rate: a
queue's requests when servers pool, and a server's connections of one client rate when they do not.
A *slot* is a replica as its server sees it. Records keep together what one event touches, so that
a large network waits for memory as seldom as it can; `lookahead` hides most of the rest. For the
same reason, what only some runs need stands apart, in `links`, `offers`, `backlogs` and `meters`.
"""

import dataclasses
import math
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from whittlecdn.scheduling.idle import IdleMeter
from whittlecdn.workload.histogram import BUCKETS_PER_E_FOLD, LONGEST_TIME, SHORTEST_TIME

Record = Any
"""One element of a structured array, whose fields compiled code reads as attributes."""
Array = Any

NONE = -1
NO_BID = np.iinfo(np.int64).max
KEYS_PER_UNIT = 1e9
"""Bids are held as whole numbers. A value has nine decimals, so none is lost."""
PLAIN_BITS_DROPPED = 12
"""A user's index is held as the bits of its float, rounded to about twelve digits."""
NOT_IN_TABLE = np.iinfo(np.int64).min
"""Stands for a bid that depends on more than the length."""

# Why the loop has stopped early, other than for a file type's tables.
NOTICES_FULL, INDEX_FAILED = -2, -3

# How rates are allotted: `Rule`, with both centralised policies as a plan to look up.
SMALLEST_BID, SPLIT, RANDOM, PLAN, LEAST_CONNECTIONS, TWO_CHOICES = range(6)

FIRST_BUCKET = math.floor(math.log(SHORTEST_TIME) * BUCKETS_PER_E_FOLD)
BUCKETS = math.floor(math.log(LONGEST_TIME) * BUCKETS_PER_E_FOLD) - FIRST_BUCKET + 1


class Operation(IntEnum):
    """What an instruction of a traced program does."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    FLOOR_DIVIDE = auto()
    MODULO = auto()
    POWER = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    LOG2 = auto()
    LOG10 = auto()
    FLOOR = auto()
    LESS = auto()
    CHOOSE = auto()
    """The second operand if the first is not zero, and otherwise the third."""
    COPY = auto()


FIELDS = 5
"""The first registers hold this many numbers of a `QueueState`, in its order."""


class Register(NamedTuple):
    """Where the registers start that follow those, each kind with one for every replica."""

    idle: int
    indices: int
    end: int


def _record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


RUN = _record(
    rule="i8",
    busy_only="?",
    knows_sizes="?",
    reads_idle="?",
    has_own_index="?",
    shortest_first="?",
    checks_trace="?",  # Whether Python is asked even for the indices that a program gives.
    limits_clients="?",
    has_outages="?",
    lends="?",
    guard="f8",
    floor="f8",
    delay="f8",
    most_replicas="i8",
    callback="i8",  # The address of `own_index.Callback`.
    timed_from="f8",  # Requests that arrive earlier are not timed.
    size_unit="f8",  # Brings sizes into the range of the buckets.
    coarseness="i8",  # A file type's histogram joins 2^this buckets into one.
    cells="i8",  # In each file type's histogram.
    uncounted_cell="i8",  # Of `file_times`: the latest request's, which still lacks it.
    random="u8",
    now="f8",
    events="i8",
    next_arrival="i8",
    next_stale="i8",
    finished_end="i8",
    next_notice="i8",
    notices_end="i8",
    free_request="i8",  # The head of a list through `Request.left`.
    unused_request="i8",
    touched="i8",  # The head of a list through `Lane.next_touched`.
    first_unsettled="i8",  # The ends of a list through `Link.next_unsettled`.
    last_unsettled="i8",
)
QUEUE = _record(
    length="i4",
    announced="i4",  # The length that the servers know of.
    max_length="i4",  # The longest length in its tables.
    replicas="i4",
    first_replica="i4",
    heard_news="?",  # Whether its `idle_keys` are out of date.
    table="i8",
    cost_rate="f8",
    cost="f8",  # Accrued until `since`.
    since="f8",
    top_speed="f8",
    sent="i8",
    total_time="f8",
)
LANE = _record(
    count="i4",
    leader="i4",
    followers="i4",  # The head of a list or the root of a heap.
    last="i4",
    grants="i4",
    next_touched="i4",
    touched="?",
    rate="f8",
    speed="f8",  # Of the leader.
    follower_speed="f8",
    work_left="f8",  # Of the leader.
    offset="f8",  # What every follower has gained since the lane was last empty.
    served="f8",  # The work done since then.
    busy="f8",
    since="f8",
)
SLOT = _record(
    bid="i8",
    rate="f8",
    work="f8",  # The work that it has done, less rate × its lane's `busy`.
    weight="f8",  # In a split, or in the floor.
    file="i4",
    server="i4",
)
SERVER = _record(rate="f8", used_until="f8", first="i4", end="i4", serving="i4", connections="i4")
METER = np.dtype([(field.name, field.type) for field in dataclasses.fields(IdleMeter)])
LINK = _record(
    client_rate="f8",
    capped="i4",  # How many of the lane's requests run at that rate, ahead of its leader.
    first_capped="i4",  # The ends of a list through `Request.left` and `right`.
    last_capped="i4",
    next_unsettled="i4",
    unsettled="?",
    visits="i4",  # How often its rates were worked out at the time `visited_at`.
    visited_at="f8",
    work="f8",  # Without pooling: as `Slot.work`.
    server="i4",  # Without pooling: the lane's server, and the first of that server's lanes.
    first_of_server="i4",
)
OFFER = _record(
    granted="f8",
    available="f8",
    bidding_since="f8",
    returns="i4",  # How many of its queue's returned grants the server has yet to hear of.
    replica="i4",
)
BACKLOG = _record(
    work="f8",  # All that has arrived since the queue was last empty.
    oldest="i4",  # The ends of a list through `Request.older` and `newer`.
    newest="i4",
    first_instruction="i4",
    end_instruction="i4",
)
INSTRUCTION = _record(operation="i4", a="i4", b="i4", c="i4", target="i4")
REQUEST = _record(
    key="f8",  # A follower's work left, plus its lane's `offset`; or when a capped one is done.
    arrived="f8",
    size="f8",
    file="i4",
    left="i4",
    right="i4",
    older="i4",
    newer="i4",
)
FINISHED = _record(arrived="f8", departed="f8", size="f8", file="i8")
NOTICE = _record(time="f8", bid="i8", slot="i4", length="i4", emptied="?")
ENTRY = _record(time="f8", lane="i8")
SIZE_CLASS = _record(count="f8", total_slowdown="f8")


class SimulatorState(NamedTuple):
    """The state of one replication, but for `BiddingState`."""

    run: Array
    """One record of settings and cursors."""
    queues: Array
    lanes: Array
    links: Array
    """For each lane."""
    servers: Array
    meters: Array
    """For each server."""
    slots: Array
    """By server, and within a server in the order that breaks ties."""
    offers: Array
    """For each slot."""
    slot_of_replica: Array
    lane_of_replica: Array
    heard_idle: Array
    """By replica, what its server last told its queue."""
    tables: Array
    """Per file type, a row per length: the cost rate's bits, then the bid of each replica."""
    plan: Array
    """Under `PLAN`, the rate of each replica (column) at each vector of lengths (row)."""
    plan_shape: Array
    requests: Array
    notices: Array
    """Bids, on their way to the servers."""
    finished: Array
    """Empty unless requests are recorded."""
    calendar: Array
    """A tournament tree over the lanes' next departures; the earliest is at 1."""
    times: Array
    file_times: Array
    """The file types' histograms, end to end."""
    size_classes: Array


class BiddingState(NamedTuple):
    """What only queues' bids need. The loop compiles much faster if it passes this round less."""

    stale: Array
    """The file types that must bid again now, since their servers have changed."""
    rates: Array
    """By replica, as are the next two."""
    weighs_idle: Array
    idle_keys: Array
    """What the idle shares add to its bids."""
    backlogs: Array
    """For each queue, if a user's index reads them."""
    instructions: Array
    values: Array
    """The registers."""
    idle: Array
    indices: Array
    """These two are parts of `values`."""
