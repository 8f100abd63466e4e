"""From agents' logs, as text or JSON and with whatever Docker put around them, to their events."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from whittlecdn.scheduling.errors import InputError
from whittlecdn.workload.logs import docker
from whittlecdn.workload.logs.lines import pages
from whittlecdn.workload.logs.sources import NotALogError, expanded

MAX_LINES = 10_000_000
DAY_S = 86_400

_EVENTS = (
    *("arrived", "departed", "abandoned", "hit", "serving", "waiting", "published index"),
    *("switched to", "went idle", "sent", "answered", "refused"),
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
# Anchored, since an access log in the same container quotes what clients sent.
_WRAPPING = re.compile(r"\s*(?:([\w.-]+) +\| ?)?(?:\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+) )?")
_STAMP = re.compile(r"(\d\d):(\d\d):(\d\d\.\d+) ")
_EVENT = re.compile(
    rf"(queue|server|load)-(.{{1,2000}}?) +({'|'.join(_EVENTS)})(?: +(?=\w+=)|\s*$)"
)
_DETAIL = re.compile(r'(\w+)=("(?:[^"\\ ]|\\.)*+ (?:[^"\\]|\\.)*+"|\{.*?\}(?= \w+=|\s*$)|\S*)\s*')
_ENTRY = re.compile(r"(.+?): ([^\s,]+)(?:, |$)")
_LONGEST_EVENT = 100_000
_ROTATION = re.compile(r"\.(\d{1,4})(?:\.\w+)?$")


class LogLine(NamedTuple):
    """One event of an agent."""

    container: str
    """As Compose names it, or empty."""
    stamp: float
    """When it was written, in seconds on its host's clock. Text gives only the time of day."""
    role: str
    name: str
    event: str
    details: dict[str, Any]
    """A text log's numbers are still text."""


class LogLines:
    """The events in some files or folders. It passes over all other lines."""

    def __init__(self, sources: Iterable[str | Path]) -> None:
        self._files = sorted(expanded(sources), key=_oldest_first)
        self.count = 0
        self.has_agent_lines = False
        """Whether any line was an agent's, even if it told of no event."""

    def __iter__(self) -> Iterator[LogLine]:
        for file in self._files:
            try:
                yield from filter(None, map(self._parse, self._texts(file)))
            except NotALogError:
                if len(self._files) == 1:
                    raise

    def _texts(self, file: Path) -> Iterator[str]:
        unread = pages(file)
        head = list(itertools.islice(unread, 1))
        unread = itertools.chain(head, unread)
        if head and docker.is_wrapped(head[0].lines):
            unread = docker.unwrapped(unread, with_time=False)
        for page in unread:
            self.count += len(page.lines)
            if self.count > MAX_LINES:
                raise InputError(
                    f"the logs have more than the limit of {MAX_LINES:,} lines; "
                    "give a part of them, as with `docker-compose logs --tail`"
                )
            yield from page.lines

    def _parse(self, text: str) -> LogLine | None:
        if len(text) > _LONGEST_EVENT:
            return None
        if "\x1b" in text:
            text = _COLOUR.sub("", text)
        wrapping = _WRAPPING.match(text)
        assert wrapping
        container, text = wrapping[1] or "", text[wrapping.end() :]
        try:
            parse = self._parse_json if text.startswith("{") else self._parse_text
            return parse(container, text)
        except (ValueError, KeyError, TypeError, AttributeError):
            return None

    def _parse_json(self, container: str, text: str) -> LogLine | None:
        details = orjson.loads(text)
        stamp = datetime.fromisoformat(details["time"]).timestamp()
        role, _, name = details["agent"].partition("-")
        self.has_agent_lines = True
        event = details["event"]
        return LogLine(container, stamp, role, name, event, details) if event in _EVENTS else None

    def _parse_text(self, container: str, text: str) -> LogLine | None:
        if not (time := _STAMP.match(text)):
            return None
        self.has_agent_lines = True
        if not (event := _EVENT.match(text, time.end())):
            return None
        stamp = int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3])
        return LogLine(container, stamp, event[1], event[2], event[3], _details(text, event.end()))


def _details(text: str, start: int) -> dict[str, Any]:
    details: dict[str, Any] = {}
    while detail := _DETAIL.match(text, start):
        details[detail[1]], start = _value(detail[2]), detail.end()
    return details


def _value(text: str) -> Any:
    """The reverse of how a log writes it. Only a mapping or quoted text has a space."""
    if " " not in text and text != "{}":
        return text
    return _mapping(text[1:-1]) if text.startswith("{") else json.loads(text)


def _mapping(text: str) -> dict[str, str]:
    entries, start = {}, 0
    while entry := _ENTRY.match(text, start):
        entries[entry[1]], start = entry[2], entry.end()
    return entries


def _oldest_first(file: Path) -> tuple[int, bool, Path]:
    """logrotate names the older parts of `a.log` as `a.log.2.gz`, or as `a.log-20240131`."""
    rotation = _ROTATION.search(file.name)
    return -int(rotation[1]) if rotation else 0, file.suffix in {".log", ".jsonl"}, file
