"""Dividing a scenario's agents among processes."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

from whittlecdn.scheduling.errors import InputError, quoted, unknown


class Shard(NamedTuple):
    """Every `total`th agent, from the `number`th. It is written `number/total`."""

    number: int
    total: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", text.strip())
        if not match or not int(match[1]) <= int(match[2]) > 0:
            raise InputError(f"--shard must be I/N with I from 1 to N, not {quoted(text)}")
        return cls(int(match[1]), int(match[2]))

    def pick(self, names: Sequence[str]) -> list[str]:
        # Shard 0 is the last one, for orchestrators that count from zero.
        return list(names[(self.number - 1) % self.total :: self.total])

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


def shards(total: int) -> list[Shard]:
    """Between them they hold every agent once."""
    return [Shard(number, total) for number in range(1, total + 1)]


def hosted_names(
    kind: str, known: Collection[str], names: Sequence[str] | None, shard: str | None
) -> list[str]:
    """The agents of one process: those named or else all, cut down to the shard if there is one."""
    for name in names or ():
        if name not in known:
            raise InputError(unknown(kind, name, known))
    chosen = list(dict.fromkeys(names or known))
    if shard is None:
        return chosen
    if not (part := Shard.parse(shard).pick(chosen)):
        raise InputError(f"--shard {shard} holds nothing: there are only {len(chosen)} {kind}s")
    return part
