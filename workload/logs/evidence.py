"""What a sample of one field's values says about the role that it could play."""

import re
import warnings
from collections.abc import Callable, Sequence
from http import HTTPMethod, HTTPStatus
from itertools import islice
from typing import Any

import numpy as np

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.errors import InputWarning
from whittlecdn.workload.logs.columns import AmbiguousError
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.stamps import StampParser
from whittlecdn.workload.logs.values import NO_VALUE, SizeParser, plain, statuses, url_paths

Values = Sequence[Any]

_EXTENSION_METHODS = "PURGE BAN PRI QUERY PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK REPORT"
_METHOD = re.compile(f"({'|'.join([*HTTPMethod, *_EXTENSION_METHODS.split()])})( |$)", re.I)
_PATH = re.compile(r"([A-Za-z]+ +)?(/|https?://)")
_WHOLE_NUMBER = re.compile(r"\+?\d+(,\d{3})*")
_FRACTION = re.compile(r"\d+\.\d+")
_STATIC_FILE = re.compile(r"\.(?!php|asp|jsp|cgi|html?|json|xml)\w+$", re.I)
# With those that nginx, load balancers and Cloudflare add.
_STATUSES = [*HTTPStatus, 444, 460, 463, 464, *range(494, 500), *range(520, 531), 561]

_LARGEST_HEADERS = 16_384
"""Bytes. A field that goes beyond this is not the length of a GET."""
_USUAL_HEADERS = 2_048
_HEADERS_VARY_BY = 0.01
"""Of a size that counts the response's headers, from one download to the next."""
_FEWEST_REPEATS, _FEWEST_SMALL = 3, 10
_VALUES_TO_TELL_KIND = 40
_SAME_TIME_S = 2
_EARLIEST_DATE = 1e8


def are_methods(values: Values) -> bool:
    """Or request lines, which begin with one."""
    return _mostly(_METHOD.match, values)


def are_paths(values: Values) -> bool:
    return _mostly(_PATH.match, values)


def are_whole_numbers(values: Values) -> bool:
    return _mostly(_WHOLE_NUMBER.fullmatch, values)


def are_fractions(values: Values) -> bool:
    return _mostly(_FRACTION.fullmatch, values)


def are_statuses(values: Values, at_least: float = 0.9) -> bool:
    codes = statuses(values)
    codes = codes[codes != 0]
    return len(codes) > 0 and np.isin(codes, _STATUSES).mean() >= at_least


def are_sizes(values: Values) -> bool:
    return bool((_sizes(values) > 0).any())


def are_successes(values: Values) -> np.typing.NDArray[np.bool_]:
    return np.isin(statuses(values), (200, 206))


def is_blank(values: Values) -> bool:
    return all(plain(value).lower() in {*NO_VALUE, "0"} for value in values)


def dates(stamps: Values, hints: Hints) -> Floats | None:
    """Seconds since 1970, or None if that is not what these are. Zeros if only a hint can tell."""
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            times = StampParser(hints).times(stamps)
    except AmbiguousError:
        return np.zeros(len(stamps))
    return times if len(times) and (times >= _EARLIEST_DATE).mean() > 0.5 else None


def same_times(one: Floats, other: Floats) -> bool:
    """Whether they differ by a constant at most, such as a time zone's offset."""
    apart = (one - other)[np.isfinite(one - other)]
    return not len(apart) or (abs(apart - np.median(apart)) <= _SAME_TIME_S).mean() >= 0.9


def likely_paths(columns: dict[int, Values]) -> list[int]:
    """Those that may be the path, and differ. One that never changes yields to one that does."""
    paths = {at: url_paths(values) for at, values in columns.items()}
    changing = [at for at in paths if len(set(paths[at])) > 1]
    return distinct(changing or list(paths), lambda a, b: paths[a] == paths[b])


def distinct(positions: list[int], same: Callable[[int, int], bool]) -> list[int]:
    """Without those that say the same as an earlier one."""
    return [at for n, at in enumerate(positions) if not any(same(b, at) for b in positions[:n])]


class Responses:
    """The paths and statuses of some entries, against which their sizes can be checked."""

    def __init__(self, paths: Values, codes: Values) -> None:
        self._paths = url_paths(paths)
        self._codes = statuses(codes)
        self._successes = are_successes(codes)

    def likely_sizes(self, columns: dict[int, Values]) -> list[int]:
        """Those that may be the size, and differ. Only good evidence narrows them to one."""
        possible = [at for at, values in columns.items() if not self.objection(values)]
        rivals = self.distinct_sizes({at: columns[at] for at in possible or columns})
        return [at for at in rivals if self.are_file_sizes(columns[at])] or rivals

    def distinct_sizes(self, columns: dict[int, Values]) -> list[int]:
        sizes = {at: _sizes(values)[self._successes] for at, values in columns.items()}
        return distinct(list(sizes), lambda a, b: _same_sizes(sizes[a], sizes[b]))

    def objection(self, values: Values) -> str | None:
        """What these look like, if they cannot well be sizes."""
        numbers = _sizes(values)
        if (numbers == 200).any() and are_statuses(values):
            return "look like statuses"
        if are_fractions(values) and (numbers % 1 > 0).any():
            return "have fractions, as durations do"
        failures = self._codes >= 300
        if failures.any() and self._successes.sum() > 1 and 1 < numbers.min() == numbers.max():
            return "are the same for errors as for files"
        if self._follow_paths(numbers):
            return "follow the length of the path, as the lengths of requests do"
        return None

    def suspicion(self, values: Values) -> str | None:
        """Like `objection`, but on evidence too weak to rule a field out."""
        repeats = self._repeats(values, among=_STATIC_FILE.search)
        if self.are_small(values) and len(repeats) >= _FEWEST_SMALL and np.mean(repeats) < 0.2:
            return "are small and differ each time a file is sent, as durations do"
        return self.objection(values)

    def are_file_sizes(self, values: Values) -> bool:
        """They range widely, unlike requests' lengths, and repeat by path, unlike durations."""
        return range_widely(values) and bool(self.are_steady(values))

    def are_steady(self, values: Values) -> bool | None:
        """Whether a path gets the same value again. None if too few paths recur to tell."""
        repeats = self._repeats(values)
        return bool(np.mean(repeats) >= 0.6) if len(repeats) >= _FEWEST_REPEATS else None

    def are_small(self, values: Values) -> bool:
        """Whether many files were sent, and none was larger than a request's headers are."""
        sent = _sizes(values)[self._successes]
        return len(sent) >= _FEWEST_SMALL and bool((sent < _USUAL_HEADERS).all())

    def _repeats(self, values: Values, among: Callable[[str], object] = bool) -> list[bool]:
        """For each whole file that was sent before, whether its value is as it was then."""
        latest: dict[str, float] = {}
        repeats = []
        for path, code, size in zip(self._paths, self._codes, _sizes(values), strict=True):
            if code == HTTPStatus.OK and among(path):
                if path in latest:
                    repeats.append(abs(size - latest[path]) <= _HEADERS_VARY_BY * size)
                latest[path] = size
        return repeats

    def _follow_paths(self, numbers: Floats) -> bool:
        """One client's requests differ in length only by their paths."""
        lengths = np.array(list(map(len, self._paths)))[self._successes]
        return len(set(lengths)) >= 3 and len(set(numbers[self._successes] - lengths)) == 1


def may_be_request_lengths(values: Values) -> bool:
    sizes = _sizes(values)
    return bool(((sizes > 0) & (sizes <= _LARGEST_HEADERS)).all())


def range_widely(values: Values) -> bool:
    return _range_widely(_sizes(values))


def _mostly(test: Callable[[str], object], values: Values) -> bool:
    filled = (text for text in map(plain, values) if text.lower() not in NO_VALUE)
    texts = list(islice(filled, _VALUES_TO_TELL_KIND))
    return 2 * sum(1 for text in texts if test(text)) > len(texts)


def _sizes(values: Values) -> Floats:
    return SizeParser(Hints(decimal_mark="."), field="").sizes(values)


def _range_widely(sizes: Floats) -> bool:
    sent = sizes[sizes > 0]
    return len(sent) > 0 and sent.max() > max(_LARGEST_HEADERS, 20 * sent.min())


def _same_sizes(one: Floats, other: Floats) -> bool:
    """Equal, or else one of them counts the response's headers too."""
    apart = abs(one - other)
    return not apart.any() or (_range_widely(one) and apart.max() < _LARGEST_HEADERS / 8)
