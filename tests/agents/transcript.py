"""A cluster in virtual time that writes down what its agents publish, one message a line.

The network is small enough to follow by hand. Every message takes 10 ms to arrive, and the clock
starts at 0 once the processes have met. Repeated states are left out, and so are heartbeats unless
asked for. An index shows the queue's length and its bid at each server; the smallest wins.
"""

import itertools
import textwrap

from tests.support.virtual import VirtualNetwork
from whittlecdn.protocol.messages import Grant, Heartbeat, Index, Outcome, Request
from whittlecdn.protocol.packets import decode, encode
from whittlecdn.scheduling.bids import Bid
from whittlecdn.scheduling.scenario import Scenario

BOTH = ["s1", "s2"]
NETWORK = Scenario(
    servers={"s1": {"rate": 1}, "s2": {"rate": 1}},
    files={
        "bulk": {"arrival_rate": 0.5, "cost": 3, "servers": BOTH},
        "urgent": {"arrival_rate": 0.5, "cost": 30, "servers": BOTH},
    },
)
DELAY_S = 0.01
_MEETING_S = 1.0
_CLIENT = "client"


class Transcript:
    def __init__(self, heartbeats_of=None):
        self._heartbeats_of = heartbeats_of
        self.network = VirtualNetwork(NETWORK, speedup=1.0, delay=DELAY_S)
        self.nodes = self.network.start_each_agent()
        self.network.run_for(_MEETING_S)
        self.network.on_publish.append(self._write_down)
        self._names = {_CLIENT: _CLIENT} | {
            node.host.identity.incarnation: str(node.agents[0].identity)
            for node in self.nodes.values()
        }
        self._ids = itertools.count(1)
        self._lines = []

    def request(self, file, size):
        number = next(self._ids)
        (payload,) = encode(
            _CLIENT, iter([number]), [Request(file=file, id=number, size=size, floor=0)]
        )
        self.network.publish(self.network.cluster.topics.about(Request, file), payload)

    def expect(self, lines, *, until):
        """Run to that time, and compare all that was published on the way."""
        self.network.run_for(_MEETING_S + until - self.network.now)
        written, self._lines = self._lines, []
        found = "\n".join(written)
        assert found == textwrap.dedent(lines).strip(), f"the agents published:\n{found}"

    def _write_down(self, topic, payload):
        packet = decode(topic, payload)
        sender, time = self._names[packet.sender], self.network.now - _MEETING_S
        if isinstance(packet.messages[0], Heartbeat) and sender != self._heartbeats_of:
            return
        for text in filter(None, map(_words, packet.messages)):
            self._lines.append(f"{time:.2f}  {sender:<12}  {text}")


def _words(message):
    match message:
        case Index(repeat=False):
            bids = (f"{name}: {float(Bid(*bid).shown):.4g}" for name, bid in message.bids.items())
            return ", ".join([f"index    length {message.length}", *bids])
        case Grant(repeat=False):
            return f"grant    rate {message.rate:g} to {message.file}"
        case Request():
            return f"request  #{message.id} for {message.file}, size {message.size:g}"
        case Outcome():
            return f"outcome  #{message.id} took {message.time:.2f}"
        case Heartbeat(leaving=True):
            return "beat     leaving"
        case Heartbeat():
            return f"beat     lease {message.lease_s:g} s"
