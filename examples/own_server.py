"""A modelled server, written from docs/protocol.md alone. docs/own-agent.md shows how to run it.

    python3 own_server.py FINGERPRINT NAME RATE FILE_TYPE...

It imports nothing from whittlecdn. When it loses the broker it exits, to be started afresh.
"""

import itertools
import json
import os
import secrets
import signal
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from paho.mqtt.client import MQTT_ERR_SUCCESS, CallbackAPIVersion, Client

ROOT = "whittlecdn/v1/default"
LEASE_S = 2.0


def choose(bids):
    """The file type to serve, if any. The bids are [tier, value], in the scenario's order."""
    return min(bids, key=bids.get, default=None)


@dataclass
class Peer:
    """A process of queues."""

    latest: tuple = ()
    expires_at: float = 0.0
    introduced: tuple = ()
    """The `connection` and `generation` of its introduction."""


@dataclass
class Queue:
    """The latest that a file type's owner has said."""

    owner: str
    seq: int
    length: int = 0
    bid: list | None = None


class Server:
    """The protocol, without clock or network. What it has to say gathers in `outbox`."""

    def __init__(self, fingerprint, name, rate, files, now):
        self.fingerprint, self.name, self.rate, self.files = fingerprint, name, rate, files
        self.incarnation, self.seqs = secrets.token_hex(6), itertools.count()
        self.started_at = self.heard_self_at = now
        self.peers, self.queues, self.serving, self.outbox = {}, {}, None, []

    def packet(self, kind, subject, message):
        packet = {"version": 1, "sender": self.incarnation, "seq": next(self.seqs)}
        return f"{ROOT}/server/{kind}/{subject}", json.dumps(packet | {"messages": [message]})

    def heartbeat(self, now, **keys):
        terms = {"scenario": self.fingerprint, "policy": None, "tables": None, "speedup": None}
        beat = {"label": f"own server {self.name}", "terms": terms, "roster": None, "asks": []}
        beat |= {"connection": 1, "generation": 0, "leaving": False}
        beat |= {"lease_s": LEASE_S, "uptime_s": now - self.started_at}
        return self.packet("beat", self.incarnation, beat | keys)

    def introduce(self, now, asks=()):
        self.outbox.append(self.heartbeat(now, roster={"servers": [self.name]}, asks=asks))
        self.grant(self.serving)

    def grant(self, file, repeat=False):
        if file is not None:
            rate = self.rate if file == self.serving else 0
            length = self.queues[file].length if file in self.queues else 0
            grant = {"file": file, "repeat": repeat, "server": self.name, "rate": rate}
            self.outbox.append(self.packet("grant", file, grant | {"length": length}))

    def tick(self, now):
        """Four times in each lease."""
        for sender, peer in list(self.peers.items()):
            if peer.expires_at <= now:
                self.forget(sender)
            if peer.expires_at + 60 <= now:
                del self.peers[sender]
        self.decide()
        unknown = [s for s, p in self.peers.items() if p.expires_at > now and not p.introduced]
        self.outbox.append(self.heartbeat(now, asks=unknown))
        self.grant(self.serving, repeat=True)

    def hear(self, topic, packet, now):
        role, kind, _ = topic.split("/")[3:]
        sender, seq = packet["sender"], packet["seq"]
        if sender == self.incarnation:
            self.heard_self_at = now
            return
        for message in packet["messages"] if packet["version"] == 1 else ():
            if kind == "index":
                self.hear_index(sender, seq, message)
                continue
            if role in {"queue", "mixed"}:
                self.hear_heartbeat(sender, seq, message, now)
            if {"*", self.incarnation} & set(message["asks"]):
                self.introduce(now)
        self.decide()

    def hear_heartbeat(self, sender, seq, beat, now):
        peer = self.peers.setdefault(sender, Peer())
        if (order := (beat["connection"], beat["leaving"], seq)) <= peer.latest:
            return
        peer.latest, peer.expires_at = order, now + (0 if beat["leaving"] else beat["lease_s"])
        if beat["leaving"] or (beat["connection"], beat["generation"]) != peer.introduced:
            self.forget(sender)
        if beat["roster"] and not beat["leaving"]:
            peer.introduced = beat["connection"], beat["generation"]
            if beat["terms"]["scenario"] == self.fingerprint:
                for file in beat["roster"]["queues"]:
                    self.queues[file] = Queue(sender, seq)

    def hear_index(self, sender, seq, index):
        file = index["file"]
        if (queue := self.queues.get(file)) and queue.owner == sender and queue.seq < seq:
            queue.seq, queue.length, queue.bid = seq, index["length"], index["bids"].get(self.name)
            if index["repeat"] and bool(index["granted"].get(self.name)) != (file == self.serving):
                self.grant(file)

    def forget(self, sender):
        self.peers[sender].introduced = ()
        self.queues = {file: queue for file, queue in self.queues.items() if queue.owner != sender}

    def decide(self):
        known = [file for file in self.files if file in self.queues]
        chosen = choose({file: bid for file in known if (bid := self.queues[file].bid)})
        if chosen != self.serving:
            former, self.serving = self.serving, chosen
            self.grant(former)
            self.grant(chosen)
            print(f"serving {chosen}" if chosen else "idle", flush=True)


def connect(server):
    client = Client(CallbackAPIVersion.VERSION2)
    if user := os.environ.get("WHITTLECDN_USERNAME"):
        client.username_pw_set(user, Path(os.environ["WHITTLECDN_PASSWORD_FILE"]).read_text())
    # The broker sends the will whenever this process ends, since it never says that it disconnects.
    client.will_set(*server.heartbeat(server.started_at, leaving=True))
    broker = urlsplit(os.environ.get("WHITTLECDN_BROKER", "mqtt://127.0.0.1"))
    client.connect(broker.hostname, broker.port or 1883)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for topic in "+/beat/+", *(f"queue/index/{file}" for file in server.files):
        client.subscribe(f"{ROOT}/{topic}")
    return client


def main(fingerprint, name, rate, *files):
    server = Server(fingerprint, name, float(rate), files, tick_at := time.monotonic())

    def on_message(_client, _data, message):
        try:
            if not message.retain:
                server.hear(message.topic, json.loads(message.payload), time.monotonic())
        except (ValueError, LookupError, TypeError) as error:
            print(f"dropped a packet on {message.topic}: {error!r}", flush=True)

    client = connect(server)
    client.on_message = on_message
    server.introduce(tick_at, asks=["*"])
    while client.loop(timeout=max(tick_at - time.monotonic(), 0)) == MQTT_ERR_SUCCESS:
        if (now := time.monotonic()) >= tick_at:
            if now > server.heard_self_at + LEASE_S:
                break
            server.tick(now)
            tick_at = now + LEASE_S / 4
            if health_file := os.environ.get("WHITTLECDN_HEALTH_FILE"):
                Path(health_file).touch()
        while server.outbox:
            client.publish(*server.outbox.pop(0))
    sys.exit("lost the broker")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(__doc__ if len(sys.argv) < 5 else main(*sys.argv[1:]))
