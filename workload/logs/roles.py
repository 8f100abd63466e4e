"""Which field plays each role: the one that the user names, or else by names and by values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Self

import numpy as np

from whittlecdn.scheduling.errors import InputError, listed, quoted, unknown
from whittlecdn.workload.logs import evidence
from whittlecdn.workload.logs.columns import (
    DEFAULTS,
    UNNAMED,
    candidates,
    joined_stamp,
    position_of,
    recognised,
    shown,
)
from whittlecdn.workload.logs.evidence import Responses, Values
from whittlecdn.workload.logs.hints import ABSENT, ROLES, Hints
from whittlecdn.workload.logs.sources import NotALogError

_SUITS: dict[str, Callable[[Values], bool]] = {
    "method": evidence.are_methods,
    "path": evidence.are_paths,
    "status": evidence.are_statuses,
    "size": evidence.are_sizes,
}


class UndecidedError(InputError):
    """Several fields could play a role, and their values do not tell which."""

    def __init__(self, role: str, columns: Mapping[str, Values]) -> None:
        samples = [f"{shown(name)} ({_examples(values)})" for name, values in columns.items()]
        options = [f"--field {role}={shown(name).removeprefix(UNNAMED)}" for name in columns]
        super().__init__(
            f"the {role} could be any of {listed(samples)}; say which, as in "
            f"{' or '.join(options[:2])}"
        )
        self.role, self.names = role, list(columns)


class FieldSample:
    """The names of a log's fields, and the values of each in some entries."""

    def __init__(self, names: Sequence[str], entries: Sequence[Sequence[Any]]) -> None:
        self.names = [name.strip() for name in names]
        self._entries = entries

    @classmethod
    def of(cls, entries: Sequence[Mapping[str, Any]], first: Iterable[str] = ()) -> Self:
        """Names are in the order of `first`, and then as the entries have them."""
        names = list(dict.fromkeys(chain(first, *entries)))
        return cls(names, [list(map(entry.get, names)) for entry in entries])

    def __getitem__(self, position: int) -> Values:
        return [entry[position] if position < len(entry) else None for entry in self._entries]

    def columns(self, positions: Sequence[int]) -> dict[int, Values]:
        return {at: self[at] for at in positions}

    def responses(self, found: Mapping[str, int]) -> Responses:
        by_default = [DEFAULTS["status"]] * len(self._entries)
        codes = self[found["status"]] if "status" in found else by_default
        return Responses(self[found["path"]], codes)

    def distinct(self, positions: list[int]) -> list[int]:
        return evidence.distinct(positions, lambda one, other: self[one] == self[other])

    def only(self, role: str, positions: Sequence[int]) -> int:
        if len(positions) > 1:
            raise UndecidedError(role, {self.names[at]: self[at] for at in positions})
        return positions[0]

    def hinted(self, hints: Hints) -> dict[str, int]:
        """The position of each field that the user has named."""
        found = {}
        for role, hint in hints.columns.items():
            if (at := position_of(hint, self.names)) is not None:
                found[role] = at
            elif hint.lower() != ABSENT:
                raise NotALogError(f"--field {role}: {no_such_field(hint, self.names)}")
        return found


def resolved(sample: FieldSample, hints: Hints) -> dict[str, int]:
    """The position of each role, in a log that names its fields."""
    by_name = recognised(sample.names, hints)
    found = sample.hinted(hints)
    _require_roles(sample.names, by_name, hints)
    # The time is judged with the date, and the size against the path and the status.
    for role in "date", "source", "time", "path", "method", "status", "size":
        if role not in hints.columns:
            choices = _by_name(role, sample, found, hints) or _by_values(role, sample, by_name)
            if choices:
                found[role] = sample.only(role, choices)
            elif role in by_name and (role != "method" or by_name[role] != by_name["path"]):
                found[role] = by_name[role]
    if "date" not in hints.columns and found.get("date") == found["time"]:
        del found["date"]
    return {role: found[role] for role in ROLES if role in found}


def no_such_field(hint: str, names: Sequence[str]) -> str:
    if hint.isdecimal():
        return f"there is no column {shown(hint)}; the entries have {len(names)}"
    return unknown("field", hint, map(shown, names))


def _by_name(role: str, sample: FieldSample, found: Mapping[str, int], hints: Hints) -> list[int]:
    """The fields of the likeliest name whose values suit the role."""
    if role == "time":
        return _times(sample, found.get("date"), hints)
    for positions, are_vague in candidates(role, sample.names):
        suited = [at for at in positions if role not in _SUITS or _SUITS[role](sample[at])]
        if not suited:
            continue
        if are_vague and role == "size":
            return _sizes(sample, found, suited)
        if are_vague and len(suited) > 1:
            return evidence.likely_paths(sample.columns(suited))
        return suited[:1]
    return []


def _sizes(sample: FieldSample, found: Mapping[str, int], named: list[int]) -> list[int]:
    """`bytes` or `length` may be the request's, and the response's have a name of its own."""
    responses = sample.responses(found)
    likely = responses.likely_sizes(sample.columns(named)) if len(named) > 1 else named
    if not evidence.may_be_request_lengths(sample[likely[0]]):
        return likely
    known = {at for group in candidates("size", sample.names) for at in group.positions}
    others = sample.columns([at for at in range(len(sample.names)) if at not in known])
    numeric = [at for at, values in others.items() if evidence.are_whole_numbers(values)]
    return likely + [at for at in numeric if responses.are_file_sizes(others[at])]


def _times(sample: FieldSample, date: int | None, hints: Hints) -> list[int]:
    groups = list(candidates("time", sample.names))
    named = [at for group in groups for at in group.positions]
    if len({*named} - {date}) < 2:
        return named[:1]
    times = {}
    for at in named:
        stamps = sample[at] if date is None else list(map(joined_stamp, sample[date], sample[at]))
        if (seconds := evidence.dates(stamps, hints)) is not None:
            times[at] = seconds

    def same(one: int, other: int) -> bool:
        return evidence.same_times(times[one], times[other])

    for positions, are_vague in groups:
        if suited := [at for at in positions if at in times]:
            # A collector may stamp a whole batch of entries with the time at which it got them.
            changing = [at for at in suited if np.nanmin(times[at]) < np.nanmax(times[at])]
            rivals = evidence.distinct(changing or suited, same) if are_vague else suited[:1]
            finer = (at for at in times if same(rivals[0], at) and (times[at] % 1 > 0).any())
            return [next(finer, rivals[0]), *rivals[1:]]
    return []


def _by_values(role: str, sample: FieldSample, by_name: Mapping[str, int]) -> list[int]:
    """Methods and statuses can be told at sight, whatever their field is called."""
    if role not in {"method", "status"}:
        return []
    others = [at for at in range(len(sample.names)) if at not in by_name.values()]
    suited = [at for at in others if _SUITS[role](sample[at])]
    if role == "status":
        suited = [at for at in suited if evidence.are_successes(sample[at]).any()]
    return sample.distinct(suited)


def _require_roles(names: Sequence[str], found: Mapping[str, int], hints: Hints) -> None:
    unclaimed = [shown(name) for at, name in enumerate(names) if name and at not in found.values()]
    # The size may well be among the fields whose names mean nothing to us.
    needs_size = unclaimed and "size" not in hints.columns
    for role in ("time", "path", "size") if needs_size else ("time", "path"):
        if role not in found:
            among = f" among {listed(unclaimed)}" if unclaimed else ""
            otherwise = f", or size={ABSENT} if there is none" if role == "size" else ""
            if role == "size" and "sc-win32-status" in names:
                otherwise += ". IIS logs sizes only once Bytes Sent is ticked among its fields"
            raise NotALogError(
                f"cannot find the {role}{among}; name its field with --field {role}=NAME{otherwise}"
            )


def _examples(values: Values) -> str:
    return ", ".join(map(quoted, list(dict.fromkeys(map(str, values)))[:2]))
