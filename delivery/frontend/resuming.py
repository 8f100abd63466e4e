"""Keeping a client from resuming a corrupt download, which would complete a corrupt file."""

import re

from aiohttp import hdrs
from cachetools import TTLCache

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.contract.wire import FORWARDED
from whittlecdn.delivery.frontend.access_log import AccessRecord

NO_RESUMING_S = 600

_MOST_REMEMBERED = 10_000
_FROM_THE_MIDDLE = re.compile(r"bytes=0*[1-9]\d*-(\d*)")
_OPEN_END = ""


class CorruptDownloads:
    """Those that were broken off lately. A client is known only by its address."""

    def __init__(self) -> None:
        self._ends = TTLCache[tuple[str, str], set[str]](_MOST_REMEMBERED, NO_RESUMING_S, clock)
        """By client and path, how the Range of a request to resume would end."""

    def add(self, record: AccessRecord, path: str, spans: list[range]) -> None:
        self._ends[_client_of(record), path] = {_OPEN_END, *(str(it.stop - 1) for it in spans)}

    def on_request(self, record: AccessRecord, path: str) -> None:
        """A client that starts over may then split the file into closed ranges, as aria2 does.

        Open ones stay refused, since they may be from another client with that address.
        """
        request = record.request
        is_whole = request.method == hdrs.METH_GET and hdrs.RANGE not in request.headers
        if is_whole and (ends := self._ends.get((_client_of(record), path))):
            ends &= {_OPEN_END}

    def is_resumed_by(self, record: AccessRecord, path: str) -> bool:
        wanted = _FROM_THE_MIDDLE.fullmatch(record.request.headers.get(hdrs.RANGE, ""))
        return bool(wanted and wanted[1] in self._ends.get((_client_of(record), path), ()))


def _client_of(record: AccessRecord) -> str:
    return record.request.headers.get(FORWARDED, record.client)
