"""One JSON object a line, flat or nested: nginx, Caddy, Cloudflare, Fastly and the like."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, Self

import orjson

from whittlecdn.workload.logs.columns import (
    STAND_INS,
    Row,
    folded,
    joined_stamp,
    recognised,
    resolved,
)
from whittlecdn.workload.logs.hints import ROLES, Hints

_MAX_DEPTH = 5
_NGINX_ESCAPE = re.compile(r"(?<!\\)\\x(?=[0-9A-Fa-f]{2})")

_Keys = tuple[str, ...]


class JsonLines:
    name = "JSON lines"

    def __init__(self, keys: Sequence[_Keys], hints: Hints) -> None:
        names = _dotted(keys)
        found = resolved(names, hints)
        self.fields = {role: names[at] for role, at in found.items()}
        self._keys = [(ROLES.index(role), keys[at]) for role, at in found.items()]
        self._stand_ins = [STAND_INS.get(role) for role in ROLES]

    @classmethod
    def find(cls, head: Sequence[str], hints: Hints) -> Self | None:
        """Servers mix other messages in, so the record with the most roles sets the fields."""
        records = filter(None, map(_record, head))
        shapes = dict.fromkeys(tuple(_leaves(record)) for record in records)
        if not shapes:
            return None
        return cls(max(shapes, key=lambda keys: len(recognised(_dotted(keys), hints))), hints)

    def row(self, line: str) -> Row | None:
        record = _record(line)
        if record is None:
            return None
        values = self._stand_ins.copy()
        for position, keys in self._keys:
            value: Any = record
            try:
                for key in keys:
                    value = value[key]
            except (KeyError, TypeError):
                value = _respelled(record, keys)
            values[position] = value
        time, date, method, path, status, size = values
        if path is None:
            return None
        return joined_stamp(date, time) if date else time, method, path, status, size

    def width(self, line: str) -> int:
        return line.rstrip(", \t]").endswith("}")


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = orjson.loads(line)
        if type(record) is dict:
            return record
    except orjson.JSONDecodeError:
        pass
    # Perhaps behind a syslog prefix, before an array's comma, or with raw control characters.
    braced = line[line.find("{") : line.rfind("}") + 1]
    try:
        record = json.loads(_NGINX_ESCAPE.sub("%", braced), strict=False)
    except (ValueError, RecursionError):
        return None
    return record if type(record) is dict else None


def _leaves(record: dict[str, Any], above: _Keys = ()) -> Iterator[_Keys]:
    for key, value in record.items():
        if not isinstance(value, dict | list):
            yield (*above, key)
        elif isinstance(value, dict) and len(above) + 1 < _MAX_DEPTH:
            yield from _leaves(value, (*above, key))


def _dotted(keys: Sequence[_Keys]) -> list[str]:
    return [".".join(path) for path in keys]


def _respelled(value: Any, keys: _Keys) -> Any:
    """The value under those keys in any spelling, or None."""
    for key in map(folded, keys):
        if not isinstance(value, dict):
            return None
        value = next((inner for name, inner in value.items() if folded(name) == key), None)
    return value
