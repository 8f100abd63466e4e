"""The two ways in which the product fails, and help in wording them."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

_LONGEST_QUOTE = 60
_LONGEST_LIST = 8


class InputError(ValueError):
    """The user gave something unusable. The message names it and the cause; commands exit 2."""


class NotSolvableError(InputError):
    """There is no exact answer to be had, though there may be a simulated one."""


class RunError(RuntimeError):
    """The input was fine but the run failed. Commands exit 1."""


class InputWarning(UserWarning):
    """The input was read, on an assumption that the user should know of."""


def quoted(value: object) -> str:
    """A user's value, escaped and cut short so that it is safe to show."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…"


def listed(names: Sequence[str]) -> str:
    """Names joined for a message, the tail of a long list replaced by its count."""
    shown = ", ".join(names[:_LONGEST_LIST])
    hidden = len(names) - _LONGEST_LIST
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and suggest the near one."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = get_close_matches(name.casefold()[:_LONGEST_QUOTE], by_folded, n=1)
    if near:
        return f"unknown {kind} {quoted(name)}; did you mean {quoted(by_folded[near[0]])}?"
    return f"unknown {kind} {quoted(name)}; expected one of {listed(list(by_folded.values()))}"
