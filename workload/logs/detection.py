"""The format of a log, from its first lines; or the reason why it has none."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy

from whittlecdn.scheduling.errors import InputError, quoted
from whittlecdn.workload.logs.common import GIVE_THE_FORMAT, Common
from whittlecdn.workload.logs.formats import Format
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.json_lines import JsonLines
from whittlecdn.workload.logs.sources import NotALogError
from whittlecdn.workload.logs.tables import W3C, DelimitedTable
from whittlecdn.workload.logs.templates import Template

HOW_TO_DESCRIBE = (
    f"{GIVE_THE_FORMAT}, or name or number its fields, as in --field time=1 --field path=2 "
    "--field size=3"
)

# From the most particular to the least: nearly any line splits into the cells of a table.
_FINDERS: tuple[Callable[[Sequence[str], Hints], Format | None], ...] = (
    W3C.find,
    JsonLines.find,
    Template.find,
    Common.find,
    DelimitedTable.find,
)
_FIRST_LINES, _SPREAD_LINES = 40, 80
_NEARLY_ALL = 0.8
_OTHER_LOGS = {
    r"\[(\w*:)?(emerg|alert|crit|error|warn|notice|info)\]": "an error log, not an access log",
    r"\] \S+ \S+/\S+ (-?\d+/){2}\+?\d+ \+?\d+ [\w-]{2} ": (
        "HAProxy's TCP log, which has no paths; set `mode http` and `option httplog`"
    ),
    r"^tls 2\.0 \d{4}-": "the log of a Network Load Balancer, which has no paths",
}


def detect(head: Sequence[str], hints: Hints) -> Format:
    """A few lines nearly always tell, which matters where there are thousands of short files."""
    rest = head[_FIRST_LINES:]
    if len(rest) > _SPREAD_LINES:
        with suppress(InputError):
            return _best([*head[:_FIRST_LINES], *rest[:: len(rest) // _SPREAD_LINES]], hints)
    return _best(head, hints)


def _best(head: Sequence[str], hints: Hints) -> Format:
    """The most particular format that reads nearly as many lines as any other."""
    if hints.format:
        return Template.given(hints.format, head, hints)
    counts, complaints = {}, []
    for find in _FINDERS:
        try:
            if candidate := find(head, hints):
                # On a copy, because reading lines may move a format on.
                counts[candidate] = sum(map(bool, copy(candidate).rows(head)))
                if counts[candidate] >= _NEARLY_ALL * len(head):
                    break
        except InputError as complaint:
            complaints.append(complaint)
    most = max(counts.values(), default=0)
    for candidate, count in counts.items():
        # Even with no entry: a header alone is a log, if an empty one.
        if count >= _NEARLY_ALL * most:
            return candidate
    raise _other_log(head) or next(iter(complaints), None) or _no_log(head)


def _other_log(head: Sequence[str]) -> NotALogError | None:
    lines = [line[:300] for line in head if line.strip()][:_FIRST_LINES]
    for sign, kind in _OTHER_LOGS.items():
        if 2 * sum(1 for line in lines if re.search(sign, line)) >= len(lines) > 0:
            return NotALogError(f"this is {kind}")
    return None


def _no_log(head: Sequence[str]) -> NotALogError:
    first = next((line for line in head if line.strip()), "")
    return NotALogError(
        f"not an access log of a known format: it begins {quoted(first)}. If it is one, "
        f"{HOW_TO_DESCRIBE}"
    )
