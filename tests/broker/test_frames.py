"""Our own framing, against the standard's examples and against a real broker."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testkit.processes import PATIENCE_S, Broker
from whittlecdn.broker.address import LOOPBACK, BrokerAddress
from whittlecdn.broker.connection import Connection
from whittlecdn.broker.frames import FramingError, Unpacker, pack
from whittlecdn.protocol.packets import Publication

PINGRESP = b"\xd0\x00"
RETAINED = b"\x31\x04\x00\x01tx"


@pytest.mark.parametrize(
    ("length", "encoded"),
    [
        (127, b"\x7f"),
        (128, b"\x80\x01"),
        (16_383, b"\xff\x7f"),
        (16_384, b"\x80\x80\x01"),
        (2_097_151, b"\xff\xff\x7f"),
        (2_097_152, b"\x80\x80\x80\x01"),
    ],
)
def test_lengths_are_those_of_the_standard(length, encoded):
    """Table 2.4 of MQTT 3.1.1."""
    message = Publication("é", bytes(length - 4))
    frame = b"\x30" + encoded + b"\x00\x02\xc3\xa9" + message.payload
    assert pack([message]) == frame
    assert Unpacker().feed(frame) == [message]


@given(
    st.lists(
        st.builds(Publication, st.text(min_size=1), st.binary(max_size=300))
        | st.sampled_from([PINGRESP, RETAINED])
    ),
    st.integers(1, 400),
)
def test_frames_come_out_whole_and_in_order_wherever_reads_end(frames, size):
    stream = b"".join(each if isinstance(each, bytes) else pack([each]) for each in frames)
    unpacker = Unpacker()
    reads = (stream[start : start + size] for start in range(0, len(stream), size))
    assert [frame for data in reads for frame in unpacker.feed(data)] == frames


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff", b"\x30\x03\x00\x09t", b"\x30\x00"])
def test_a_stream_that_is_not_mqtt_is_refused(stream):
    with pytest.raises(FramingError):
        Unpacker().feed(stream)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
async def test_a_batch_too_large_for_the_socket_comes_back_whole(kind):
    sent = [Publication(f"t/{n}", bytes([n]) * n**3) for n in range(1, 100)]
    heard = asyncio.Queue()
    with Broker(kind) as broker:
        node = BrokerAddress(LOOPBACK, broker.port)
        async with Connection(node, None, lambda *message: heard.put_nowait(message)) as connection:
            assert await connection.subscribe(["t/+"]) == []
            async with asyncio.timeout(PATIENCE_S):
                # The subscription is written by paho while the batch is only partly sent.
                await asyncio.gather(connection.publish(sent), connection.subscribe(["other"]))
                assert [await heard.get() for _ in sent] == sent


async def test_messages_gather_between_reads_until_reading_is_prompt_again(mosquitto):
    node, heard = BrokerAddress(LOOPBACK, mosquitto.port), asyncio.Queue()
    async with (
        Connection(node, None, lambda _, payload: heard.put_nowait(payload)) as connection,
        asyncio.timeout(PATIENCE_S),
    ):
        await connection.subscribe(["t"])
        await connection.read_after(0)
        await connection.publish([Publication("t", b"first")])
        await asyncio.sleep(0.1)
        assert heard.empty()
        while heard.empty():
            await connection.read_after(0.01)

        connection.read_promptly()
        await connection.publish([Publication("t", b"second")])
        assert [await heard.get(), await heard.get()] == [b"first", b"second"]
