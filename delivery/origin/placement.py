"""Which paths a server answers for, and whose grant a request spends. No I/O.

While a cluster changes, a server and the queue that asks it may be on different revisions of the
scenario, and so disagree on both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import unquote

from whittlecdn.delivery.contract import wire
from whittlecdn.delivery.origin.errors import AbsentError, StoreError
from whittlecdn.scheduling.routing import Router

UNSCHEDULED = ""
"""Stands for all requests that no bid speaks for. They take turns with the granted queue."""


@dataclass(frozen=True)
class Placement:
    """The file types of one server in one revision."""

    revision: int
    router: Router
    files: frozenset[str]
    former: "Placement | None" = None

    def replacing(self, running: "Placement") -> Self:
        """It remembers one revision, for queues that are behind and downloads that have begun."""
        is_same = running.revision == self.revision
        return replace(self, former=running.former if is_same else replace(running, former=None))

    def stores(self, path: str) -> bool:
        return self.router.file_type(path) in self.files

    def queue_for(self, path: str, headers: Mapping[str, str]) -> str:
        """Raises `AbsentError` or `StoreError` if the path is not this server's."""
        file = self.router.file_type(path)
        if file not in self.files:
            self._require_former(path, headers)
        if wire.QUEUE in headers:
            file = unquote(headers[wire.QUEUE])
        return file if file is not None and file in self.files else UNSCHEDULED

    def _require_former(self, path: str, headers: Mapping[str, str]) -> None:
        theirs = wire.revision_of(headers)
        if theirs is None:
            raise AbsentError
        is_from_before = theirs < self.revision or wire.CONTINUE in headers
        if is_from_before and self.former and self.former.stores(path):
            return
        if theirs == self.revision:
            raise AbsentError
        # Not 404, which a cache in front would take for a deletion.
        raise StoreError(f"it is on revision {self.revision}, which does not give it this path")
