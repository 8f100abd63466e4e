import contextlib
import itertools
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.manual import page
from whittlecdn.protocol import packets
from whittlecdn.protocol.messages import Grant, Heartbeat, Message, unchecked
from whittlecdn.protocol.packets import UnreadableError, decode, encode

PAGE = page("protocol.md")
EXAMPLES = dict(re.findall(r"`(whittlecdn/v1/default/\S+)`:\n\n```json\n(.*?)```", PAGE, re.DOTALL))
GRANTS = "whittlecdn/v1/default/server/grant/f1"
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


def reason(topic, packet):
    with pytest.raises(UnreadableError) as caught:
        decode(topic, packet if isinstance(packet, bytes) else json.dumps(packet).encode())
    return str(caught.value)


def test_the_manual_shows_every_message_whole():
    kinds = set()
    for topic, payload in EXAMPLES.items():
        packet = decode(topic, payload.encode())
        assert packet.model_dump(mode="json") == json.loads(payload)
        kinds.add(packet.messages[0].kind)
    assert kinds == set(packets._PACKETS)


@pytest.mark.parametrize("topic", sorted(EXAMPLES))
def test_an_unchecked_message_is_the_same_as_a_checked_one(topic):
    (checked,) = decode(topic, EXAMPLES[topic].encode()).messages
    built = unchecked(type(checked))(**dict(checked))
    assert built == checked
    assert built.model_dump_json() == checked.model_dump_json()


@given(st.sampled_from(sorted(EXAMPLES)), st.binary(max_size=50))
def test_any_bytes_are_unreadable_and_nothing_worse(topic, payload):
    assert reason(topic, payload) == "malformed"


@given(st.sampled_from(sorted(EXAMPLES)), st.data(), JSON)
def test_any_value_in_any_field_is_dropped_or_survives_a_round_trip(topic, data, value):
    document = json.loads(EXAMPLES[topic])
    part = data.draw(st.sampled_from([document, document["messages"][0]]))
    part[data.draw(st.sampled_from(sorted(part)))] = value
    with contextlib.suppress(UnreadableError):
        packet = decode(topic, json.dumps(document).encode())
        assert all(isinstance(message, Message) for message in packet.messages)
        (again,) = encode(packet.sender, iter([packet.seq]), packet.messages)
        assert decode(topic, again) == packet


def test_the_reasons():
    grant = json.loads(EXAMPLES[GRANTS])
    assert reason(GRANTS, {"version": 2, "shape": "new"}) == "newer version"
    assert reason(GRANTS, b"[" * 100_000) == "malformed"
    assert reason(GRANTS, EXAMPLES[GRANTS].replace("0.2", "NaN").encode()) == "malformed"
    assert reason(GRANTS.replace("f1", "f2"), grant) == "wrong topic"
    assert reason(GRANTS.replace("server", "load"), grant) == "wrong topic"
    assert reason(GRANTS.replace("grant", "gift"), grant) == "unknown topic"
    assert reason(f"{GRANTS}/more", grant) == reason("grant", grant) == "unknown topic"


def test_a_process_can_introduce_only_agents_of_its_role():
    (topic,) = (topic for topic in EXAMPLES if f"/{Heartbeat.kind}/" in topic)
    assert reason(topic.replace("/server/", "/load/"), EXAMPLES[topic].encode()) == "wrong topic"


def test_unknown_keys_are_ignored():
    assert decode(GRANTS, EXAMPLES[GRANTS].replace('"rate"', '"new": 1, "rate"').encode())


def test_many_messages_are_split_in_order():
    grants = [Grant(file="f1", server=f"s{n}", rate=1, length=1) for n in range(1200)]
    read = [decode(GRANTS, payload) for payload in encode("me", itertools.count(), grants)]
    assert [message for packet in read for message in packet.messages] == grants
    assert [packet.seq for packet in read] == [0, 1, 2, 3]


def test_what_we_send_fits_in_1_mb_on_the_longest_topic_and_more_is_accepted():
    name = "😀" * 128
    topic = f"whittlecdn/v1/{name}/queue/index/{name}"
    (example,) = (text for each, text in EXAMPLES.items() if "/index/" in each)
    index = json.loads(example)["messages"][0] | {"file": name}
    index["granted"] = {f"{n:0100}": 0.5 for n in range(60)}
    large = json.dumps(
        {"version": 1, "sender": "old", "seq": 1, "messages": 500 * [index]}, ensure_ascii=False
    )
    messages = decode(topic, large.encode()).messages
    assert len(large) > 3_000_000

    payloads = list(encode("me", itertools.count(), messages))
    assert [each for payload in payloads for each in decode(topic, payload).messages] == messages
    header_bytes = 1 + 4 + 2 + len(topic.encode())
    assert max(map(len, payloads)) <= packets.MAX_SENT_BYTES <= 1_000_000 - header_bytes
