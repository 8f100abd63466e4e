"""What a benchmark yields."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    what: str
    measured: str
    baseline: str = ""
    target: str = ""
    met: bool | None = None
    """None for a figure that has no target."""


class UnavailableError(Exception):
    """The benchmark cannot run on this machine, for the reason given."""
