"""One JSON object a line, flat or nested: nginx, Caddy, Cloudflare, Fastly and the like."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from itertools import repeat
from operator import getitem, itemgetter
from typing import Any, Self

import orjson

from whittlecdn.workload.logs.columns import (
    DEFAULTS,
    Row,
    encodes_twice,
    folded,
    joined_stamp,
    recognised,
)
from whittlecdn.workload.logs.formats import Cells, Format
from whittlecdn.workload.logs.hints import ROLES, Hints
from whittlecdn.workload.logs.roles import FieldSample, resolved
from whittlecdn.workload.logs.sources import NotALogError

_MAX_DEPTH = 5
_RECORDS_TO_DETECT = 500
# Holding more parsed records than this sets off the garbage collector, which doubles the time.
_RECORDS_AT_ONCE = 50
_NGINX_ESCAPE = re.compile(r"(?<!\\)\\x(?=[0-9A-Fa-f]{2})")
_LAST_COMMA = re.compile(r",\s*+}")

_Keys = tuple[str, ...]


class JsonLines(Format):
    """The format with one JSON object a line. Fields are found by their usual names."""

    name = "JSON lines"

    def __init__(self, keys: Sequence[_Keys], records: list[Any], hints: Hints) -> None:
        names = _dotted(keys)
        entries = list(zip(*(_column(records, key) for key in keys), strict=True))
        found = resolved(FieldSample(names, entries), hints)
        self._encodes_twice = encodes_twice(names)
        self.fields = {role: names[at] for role, at in found.items()}
        self._keys = {role: keys[at] for role, at in found.items()}

    @classmethod
    def find(cls, head: Sequence[str], hints: Hints) -> Self | None:
        """Servers mix other messages in, so the record with the most roles sets the fields."""
        shapes = defaultdict[tuple[_Keys, ...], list[Any]](list)
        for record in filter(None, map(_record, head[:_RECORDS_TO_DETECT])):
            shapes[tuple(_leaves(record))].append(record)
        if not shapes:
            if "".join(line.strip()[:2] for line in head[:5]).startswith(("[{", '{"')):
                raise NotALogError(
                    "JSON, but not one object a line; `jq -c .` makes it so, or `jq -c .[]` if it "
                    "is an array"
                )
            return None
        roles = {keys: len(recognised(_dotted(keys), hints)) for keys in shapes}
        best = max(roles, key=roles.__getitem__)
        entries = [
            record for keys in shapes if roles[keys] == roles[best] for record in shapes[keys]
        ]
        return cls(best, entries, hints)

    def rows(self, lines: Sequence[str]) -> list[Row | None]:
        if self._encodes_twice:
            lines = [line.replace("%25", "%") for line in lines]
        rows: list[Row | None] = []
        for start in range(0, len(lines), _RECORDS_AT_ONCE):
            rows += self._rows(lines[start : start + _RECORDS_AT_ONCE])
        return rows

    def _rows(self, lines: Sequence[str]) -> Sequence[Row | None]:
        try:
            records = list(map(orjson.loads, lines))
        except orjson.JSONDecodeError:
            records = list(map(_record, lines))
        time, date, *others = (
            _column(records, self._keys[role]) if role in self._keys else repeat(DEFAULTS.get(role))
            for role in ROLES
        )
        stamps = map(joined_stamp, date, time) if "date" in self._keys else time
        rows = list(zip(stamps, *others, strict=False))
        paths = others[1]
        return [row if row[2] is not None else None for row in rows] if None in paths else rows

    def width(self, line: str) -> int:
        return line.rstrip(", \t]").endswith("}")

    def cells(self, line: str) -> Cells:
        record = _record(line) or {}
        return {".".join(keys): reduce(getitem, keys, record) for keys in _leaves(record)}


def _column(records: list[Any], keys: _Keys) -> list[Any]:
    """The number or text that each record has under these keys, or None."""
    values = records
    for key in keys:
        try:
            values = list(map(itemgetter(key), values))
        except (KeyError, TypeError):
            values = [_member(value, key) for value in values]
    if not {dict, list, bool}.isdisjoint(map(type, values)):
        return [_scalar(value) for value in values]
    return values


def _scalar(value: object) -> object:
    if isinstance(value, dict | list):
        return None
    return str(value) if isinstance(value, bool) else value


def _record(line: str) -> dict[str, Any] | None:
    """The object in a line, be it behind a syslog prefix or before the comma of an array."""
    braced = line[line.find("{") : line.rfind("}") + 1]
    record: dict[str, Any] | None = None
    if braced.startswith("{"):
        try:
            record = orjson.loads(braced)
        except orjson.JSONDecodeError:
            # These lines come from templates, which nothing holds to strict JSON.
            with suppress(ValueError, RecursionError):
                mended = _LAST_COMMA.sub("}", _NGINX_ESCAPE.sub("%", braced))
                record = json.loads(mended, strict=False)
    return record


def _leaves(record: dict[str, Any], above: _Keys = ()) -> Iterator[_Keys]:
    for key, value in record.items():
        if not isinstance(value, dict | list):
            yield (*above, key)
        elif isinstance(value, dict) and len(above) + 1 < _MAX_DEPTH:
            yield from _leaves(value, (*above, key))


def _dotted(keys: Sequence[_Keys]) -> list[str]:
    return [".".join(path) for path in keys]


def _member(record: Any, key: str) -> Any:
    """The value under that key in any spelling, or None."""
    if not isinstance(record, dict):
        return None
    if key in record:
        return record[key]
    wanted = folded(key)
    return next((value for name, value in record.items() if folded(name) == wanted), None)
