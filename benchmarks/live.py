"""Live clusters on Mosquitto, and the instruments that the benchmarks read them with."""

import contextlib
import json
import socket
import tempfile
import threading
import time
from pathlib import Path

import psutil
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.figures import UnavailableError
from testkit.processes import Broker, Process, find_program, wait_for
from whittlecdn.agents.defaults import DEFAULT_CLUSTER
from whittlecdn.broker.address import LOOPBACK
from whittlecdn.protocol.messages import Grant, Request
from whittlecdn.protocol.packets import encode
from whittlecdn.protocol.topics import Topics
from whittlecdn.scheduling.scenario import FileType, Scenario, Server
from whittlecdn.scheduling.scenario_file import format_scenario
from whittlecdn.workload.generate import generate_scenario
from whittlecdn.workload.requests import DEFAULT_SEED
from whittlecdn.workload.synthetic import Synthetic

TOPICS = Topics(DEFAULT_CLUSTER)
CANARY = "canary"
NO_ANSWER_MS = 1000


def mosquitto():
    if not find_program("mosquitto"):
        raise UnavailableError("mosquitto is not installed")
    return Broker(settings="allow_anonymous true\nset_tcp_nodelay true\nsys_interval 1")


def large_scenario(types):
    """Ten file types to a server and three replicas of each, at load 0.8."""
    return generate_scenario(types, types // 10, 3, placement="random", load=0.8)


def simulated_cost(scenario, duration):
    """On the requests that a live run of that duration sends."""
    from whittlecdn.evaluation import simulate

    return simulate(scenario, "whittle", duration=duration, replications=1).cost


class LiveCluster(contextlib.ExitStack):
    """A broker, one process for all the queues and one for all the servers."""

    def __init__(self, scenario, speedup, log_level="info", variables=None):
        """`variables` are added to the processes' environment, as to run a released commit."""
        super().__init__()
        self._variables = variables or {}
        self.scenario, self.speedup, self._log_level = scenario, speedup, log_level

    @classmethod
    def at_rate(cls, scenario, requests_per_s, **settings):
        return cls(scenario, requests_per_s / Synthetic(scenario).request_rate, **settings)

    def __enter__(self):
        self.path = Path(self.enter_context(tempfile.TemporaryDirectory()), "scenario.toml")
        self.path.write_text(format_scenario(self.scenario))
        self.broker = self.enter_context(mosquitto())
        started = time.monotonic()
        self.queues, self.servers = self.start("queue"), self.start("server")
        for process in self.queues, self.servers:
            process.wait_for_event("peers joined")
        self.start_s = time.monotonic() - started
        return self

    def start(self, command, *arguments):
        options = "--broker", self.broker.url, "--speedup", self.speedup
        options += "--log-level", self._log_level
        process = Process.whittlecdn(command, self.path, *arguments, *options, env=self._variables)
        return self.enter_context(process)

    def start_load(self, wall_s, *arguments):
        """Returns once it is sending."""
        options = "--duration", wall_s * self.speedup, "--seed", DEFAULT_SEED, "--json"
        load = self.start("load", *options, *arguments)
        load.wait_for_event("started sending")
        return load


def cpu_s(*processes):
    return sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes)


def cores_used(processes, wall_s):
    """On average, over that long from now."""
    started, before_s = time.monotonic(), cpu_s(*processes)
    time.sleep(wall_s)
    return (cpu_s(*processes) - before_s) / (time.monotonic() - started)


def memory_mb(process):
    return psutil.Process(process.pid).memory_info().rss / 1e6


@contextlib.contextmanager
def listening(broker, topic, on_message):
    """A plain client in a thread of its own."""
    client, subscribed = Client(CallbackAPIVersion.VERSION2), threading.Event()
    client.on_message = lambda _, __, message: on_message(message)
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect(LOOPBACK, broker.port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(topic)
    client.loop_start()
    try:
        subscribed.wait()
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def broker_counts(broker):
    """The messages published to Mosquitto and delivered by it so far, at its next report."""
    counts = {}

    def note(message):
        if not message.retain:
            counts[message.topic.rpartition("/")[2]] = int(message.payload)

    with listening(broker, "$SYS/broker/publish/messages/+", note):
        wait_for(lambda: {"received", "sent"} <= set(counts), "Mosquitto's counters")
    return counts["received"], counts["sent"]


def with_canary(scenario):
    """Add a file type with a server to itself, so that each of its arrivals causes a grant."""
    return Scenario(
        servers={**scenario.servers, CANARY: Server(rate=1)},
        files={**scenario.files, CANARY: FileType(arrival_rate=0, servers=(CANARY,))},
    )


def arrival_to_grant_ms(broker, wall_s):
    """Samples of the time from publishing a request to hearing its grant.

    That is one trip through the broker more than the queue itself waits.
    """
    served = threading.Event()
    heard_at = []

    def note(message):
        (grant,) = json.loads(message.payload)["messages"]
        if grant["rate"]:
            heard_at.append(time.perf_counter())
        elif heard_at:
            # Until the grant is taken back, another request would cause none.
            served.set()

    samples = []
    with listening(broker, TOPICS.about(Grant, CANARY), note) as client:
        end = time.monotonic() + wall_s
        while time.monotonic() < end:
            request = Request(file=CANARY, id=len(samples), size=1e-9, floor=len(samples))
            (payload,) = encode(CANARY, iter([len(samples)]), [request])
            heard_at.clear()
            served.clear()
            sent_at = time.perf_counter()
            client.publish(TOPICS.about(Request, CANARY), payload)
            answered = served.wait(NO_ANSWER_MS / 1000)
            samples.append(1000 * (heard_at[0] - sent_at) if answered else NO_ANSWER_MS)
            time.sleep(0.01)
    return samples
