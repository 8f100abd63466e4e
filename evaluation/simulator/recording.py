"""Collects a replication's requests as they arrive and finish, and makes one record of each."""

import numpy as np

from whittlecdn.evaluation.simulator.state import Array
from whittlecdn.scheduling.errors import RunError
from whittlecdn.workload.records import MAX_RECORDS, RECORD, RecordArray
from whittlecdn.workload.requests import Block


class Recording:
    """The loop reports only the requests that finish, so the arrivals tell which never did."""

    def __init__(self, replications: int) -> None:
        # Runs that are expected to pass the limit are refused, but a crowd is not foreseen.
        self._room = 2 * MAX_RECORDS // replications
        self._arrived: list[RecordArray] = [np.empty(0, RECORD)]
        self._finished: list[Array] = []

    def add(self, block: Block, finished: Array) -> None:
        """`block` has arrived, and meanwhile those requests have finished."""
        self._room -= len(block.times)
        if self._room < 0:
            raise RunError(
                f"at most {MAX_RECORDS:,} requests can be recorded; shorten the duration"
            )
        records = np.zeros(len(block.times), RECORD)
        records["arrival"], records["file"], records["size"] = block
        records["departure"] = np.nan
        self._arrived.append(records)
        self._finished.append(finished)

    def records(self, last_finished: Array) -> RecordArray:
        """Of requests that are alike in time, file type and size, the first departs first."""
        records = np.concatenate(self._arrived)
        finished = np.concatenate([*self._finished, last_finished])
        self._arrived, self._finished = [], []
        names = ("size", "size"), ("file", "file"), ("arrival", "arrived")
        keys = [np.append(records[ours], finished[theirs]) for ours, theirs in names]
        # Sorted together, each group of like requests has its arrivals and then its departures.
        order = np.lexsort(keys)
        starts_group = np.zeros(len(order), bool)
        while keys:
            key = keys.pop()[order]
            starts_group[1:] |= key[1:] != key[:-1]
        groups, is_arrival = starts_group.cumsum(), order < len(records)
        arrivals = np.bincount(groups[is_arrival])
        departures = np.flatnonzero(~is_arrival)
        matches = order[departures - arrivals[groups[departures]]]
        records["departure"][matches] = finished["departed"][order[departures] - len(records)]
        return records
