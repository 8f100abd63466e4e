"""Names in topics, on brokers that give some characters a meaning of their own. No I/O.

RabbitMQ stores a topic as an AMQP routing key, with `.` for `/` and `*` for `+`, and converts it
back for delivery. So `v1.2` arrives as `v1/2`, and `a*` as `a+`. No name holds `/` or `+`, which
lets a receiver undo that. What other brokers do is found out by trying a sample of each feature.
"""

import string
import unicodedata
from collections.abc import Iterable

from whittlecdn.protocol.messages import Heartbeat
from whittlecdn.protocol.topics import ANY, ROOT

DOT = "'.'"
"""The feature of a name with a dot."""

_PLAIN = frozenset(string.ascii_letters + string.digits + "_-")
_LONGEST_PLAIN_TOPIC_BYTES = 255
_SLASHES = 5
_TO_DELIVERED, _FROM_DELIVERED = str.maketrans(".*", "/+"), str.maketrans("/+", ".*")


def as_delivered(topic: str) -> str:
    """The topic on which RabbitMQ delivers what was published on this one."""
    return topic.translate(_TO_DELIVERED)


class TopicRestorer:
    """Gives back the topic on which a message of one cluster was published."""

    def __init__(self, cluster: str) -> None:
        self._prefix = f"{ROOT}/{cluster}/"
        self._delivered_prefix = as_delivered(self._prefix)

    def restore(self, topic: str) -> str | None:
        """None for another cluster's, which RabbitMQ also delivers to a cluster named `*`."""
        if topic.startswith(self._prefix) and topic.count("/") == _SLASHES and ANY not in topic:
            return topic
        if not topic.startswith((self._prefix, self._delivered_prefix)):
            return None
        *levels, subject = topic[len(self._prefix) :].split("/", 2)
        return self._prefix + "/".join([*levels, subject.translate(_FROM_DELIVERED)])


def widened(topic_filter: str) -> str:
    """A filter for every file type that also matches those which RabbitMQ splits at their dots."""
    head, kind, subject = topic_filter.rsplit("/", 2)
    return f"{head}/{kind}/#" if subject == ANY and kind != Heartbeat.kind else topic_filter


def features(name: str, prefix_bytes: int = 0) -> dict[str, str]:
    """What some broker may object to in the name, each with a sample name that has only that.

    `prefix_bytes` is the length of what comes before the name in a topic.
    """
    found = {}
    for character in name:
        if not character.isascii():
            found["characters outside ASCII"] = "xé語😀x"
        elif character not in _PLAIN:
            found["a space" if character == " " else repr(character)] = f"x{character}x"
    # RabbitMQ takes such a mark, and the slash before it, for one character.
    if unicodedata.category(name[0]).startswith("M"):
        found["a combining mark at the start of a level"] = "\N{COMBINING ACUTE ACCENT}x"
    if prefix_bytes + (size := len(name.encode())) > _LONGEST_PLAIN_TOPIC_BYTES:
        found[f"over {_LONGEST_PLAIN_TOPIC_BYTES} bytes"] = "x" * size
    return found


def samples(names: Iterable[str], prefix_bytes: int) -> dict[str, str]:
    """The longest sample of each feature that any of the names has."""
    found = (each for name in names for each in features(name, prefix_bytes).items())
    return dict(sorted(found, key=lambda each: len(each[1])))
