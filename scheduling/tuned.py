"""Tuned index tables: what `tune` writes, and the policy that they stand for.

A table lists a replica's *urgency* at lengths 1, 2, …; a server serves the most urgent queue.
Tables stay at or below zero. Past the end of its table a queue's urgency is ln(1 + weight · excess)
on every one of its servers alike. Long queues are thus served by weighted Max-Weight, which keeps
any network stable that can be, whatever the tables say and however the traffic has moved.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import FINITE_TIER, BidTable, Replica
from whittlecdn.scheduling.errors import InputError, listed, quoted
from whittlecdn.scheduling.fields import Name, Positive, Rate, Table, format_version
from whittlecdn.scheduling.fingerprint import fingerprint_of
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import MAX_FILE_TYPES, MAX_REPLICAS, MAX_SERVERS, Scenario

TUNED = "tuned"
TUNED_VERSION = 1
MAX_TABLE_LENGTH = 10_000

_Urgency = Annotated[float, Field(le=0, ge=-1e6, allow_inf_nan=False)]
_Urgencies = Annotated[tuple[_Urgency, ...], Field(max_length=MAX_TABLE_LENGTH)]


class OtherNetworkError(InputError):
    """The tables were tuned for other servers, rates or replicas."""


def tail_urgencies(weight: float | Floats, excess: Floats) -> Floats:
    """The urgency of a queue that is `excess` requests past the end of its table."""
    urgencies: Floats = np.log1p(weight * excess)
    return urgencies


class TunedFileType(Table):
    """One file type's tables."""

    weight: Positive
    urgency: Annotated[dict[Name, _Urgencies], Field(min_length=1, max_length=MAX_REPLICAS)]
    """By server."""


class TunedTables(Table):
    """The contents of a tuned policy's file."""

    kind: Literal["whittlecdn tuned policy"] = "whittlecdn tuned policy"
    version: Annotated[int, format_version(TUNED_VERSION)] = TUNED_VERSION
    servers: Annotated[dict[Name, Rate], Field(max_length=MAX_SERVERS)]
    """The rates that the tables were tuned for."""
    files: Annotated[dict[Name, TunedFileType], Field(max_length=MAX_FILE_TYPES)]

    @model_validator(mode="after")
    def _servers_resolve(self) -> Self:
        for name, file in self.files.items():
            if missing := [server for server in file.urgency if server not in self.servers]:
                raise InputError(f"files.{name}.urgency: unknown server {quoted(missing[0])}")
        return self

    def policy(self, scenario: Scenario) -> Policy:
        """The policy for `scenario`, which may differ from the tuned one in its traffic only."""
        if difference := self._difference(scenario):
            raise OtherNetworkError(
                f"tuned for a different network: {difference}; run `tune` again"
            )
        digest = fingerprint_of(self.model_dump_json())
        return Policy(TUNED, Rule.SMALLEST_BID, self._bids, fingerprint=digest)

    def _bids(self, replica: Replica) -> BidTable:
        file = self.files[replica.file]
        table = file.urgency[replica.server]

        def compute(upto: int) -> Floats:
            tail = tail_urgencies(file.weight, np.arange(1.0, upto - len(table) + 1))
            return -np.concatenate([table[:upto], tail])

        return BidTable(FINITE_TIER, compute)

    def _difference(self, scenario: Scenario) -> str | None:
        for kind, tuned, given in (
            ("file types", self.files, scenario.files),
            ("servers", self.servers, scenario.servers),
        ):
            if missing := [name for name in given if name not in tuned]:
                return f"it lacks the scenario's {kind} {listed(missing)}"
            if extra := [name for name in tuned if name not in given]:
                return f"the scenario lacks its {kind} {listed(extra)}"
        for name, file in scenario.files.items():
            if set(file.servers) != set(stored := list(self.files[name].urgency)):
                return f"it has {name} on {listed(stored)}, the scenario on {listed(file.servers)}"
        for name, server in scenario.servers.items():
            if not math.isclose(rate := self.servers[name], server.rate):
                return f"it has server {name} at rate {rate:g}, the scenario at {server.rate:g}"
        return None
