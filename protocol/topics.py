"""Topics: `whittlecdn/v1/<cluster>/<role>/<kind>/<subject>`.

The role is the sender's and has a level of its own, so that a broker's ACL can confine it.
"""

from dataclasses import dataclass
from typing import NamedTuple

from whittlecdn.protocol.messages import Heartbeat, Message
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.fields import check_name

VERSION = 1
ROOT = f"whittlecdn/v{VERSION}"
ANY = "+"


@dataclass(frozen=True)
class Topics:
    """Builds the topics of one cluster."""

    cluster: str

    def __post_init__(self) -> None:
        try:
            check_name(self.cluster)
        except InputError as error:
            raise InputError(f"cluster: {error}") from None

    def of(self, role: str, kind: str, subject: str) -> str:
        return f"{ROOT}/{self.cluster}/{role}/{kind}/{subject}"

    def about(self, kind: type[Message], subject: str) -> str:
        return self.of(kind.role, kind.kind, subject)

    def heartbeat(self, role: str, incarnation: str) -> str:
        return self.of(role, Heartbeat.kind, incarnation)

    def echo(self, role: str, incarnation: str) -> str:
        """Where a process times the broker; nobody else listens."""
        return self.of(role, "echo", incarnation)


class Levels(NamedTuple):
    """What follows the cluster in a topic."""

    role: str
    kind: str
    subject: str


def levels_of(topic: str) -> Levels:
    """The reverse of `Topics.of`. Raises `ValueError` for a topic of another shape."""
    _, _, _, role, kind, subject = topic.split("/")
    return Levels(role, kind, subject)
