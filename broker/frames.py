"""MQTT 3.1.1's PUBLISH at QoS 0, to and from bytes. No I/O.

Nearly all that a process sends and receives is this one kind of frame. paho takes a write to send
each and three or four reads to receive it, whereas here a whole batch shares one system call.

    0x30 | length of the rest, 1-4 bytes | length of the topic, 2 bytes | topic | payload
"""

from collections.abc import Iterable

from whittlecdn.protocol.packets import Publication

_PUBLISH = 0x30
"""The first byte at QoS 0, with neither the retain flag nor the duplicate flag."""
_MORE = 0x80
"""A length has seven bits in each byte, lowest first. The eighth says that another byte follows."""
_LENGTH_SHIFTS = 0, 7, 14, 21


class FramingError(ValueError):
    """The stream is not MQTT, so there is no telling where the next frame starts."""


def pack(publications: Iterable[Publication]) -> bytearray:
    """Their frames, one after another."""
    frames = bytearray()
    for topic, payload in publications:
        name = topic.encode()
        length = 2 + len(name) + len(payload)
        frames.append(_PUBLISH)
        while length >= _MORE:
            frames.append(length % _MORE + _MORE)
            length //= _MORE
        frames.append(length)
        frames += len(name).to_bytes(2) + name + payload
    return frames


class Unpacker:
    """Splits a stream into frames, wherever its reads happen to end."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Publication | bytes]:
        """The frames that are now whole: any but a plain PUBLISH as it came. Or `FramingError`."""
        buffer = self._buffer
        buffer += data
        frames: list[Publication | bytes] = []
        start = 0
        while bounds := _body_bounds(buffer, start):
            body, end = bounds
            if buffer[start] == _PUBLISH:
                frames.append(_publication(buffer, body, end))
            else:
                frames.append(bytes(buffer[start:end]))
            start = end
        del buffer[:start]
        return frames


def _body_bounds(buffer: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the frame at `start` begins and ends; None until all of it has come."""
    body, length, size = start + 1, 0, len(buffer)
    for shift in _LENGTH_SHIFTS:
        if body >= size:
            return None
        byte, body = buffer[body], body + 1
        length += byte % _MORE << shift
        if byte < _MORE:
            return (body, body + length) if body + length <= size else None
    raise FramingError("a length of over four bytes")


def _publication(buffer: bytearray, body: int, end: int) -> Publication:
    topic = body + 2
    if topic > end or (payload := topic + 256 * buffer[body] + buffer[body + 1]) > end:
        raise FramingError("a topic longer than its frame")
    # A topic that is not UTF-8 then matches none of ours, and its message is dropped.
    return Publication(buffer[topic:payload].decode("utf-8", "replace"), bytes(buffer[payload:end]))
