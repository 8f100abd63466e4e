"""The real agents in virtual time, over an in-memory broker that can be made to misbehave."""

import heapq
import itertools
import logging
from dataclasses import dataclass, field

import structlog
from paho.mqtt.client import topic_matches_sub

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.host import Host
from whittlecdn.agents.load import LoadAgent, Plan
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.protocol.messages import AgentId, Role
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.workload.requests import Window
from whittlecdn.workload.synthetic import Synthetic


def recording_log(lines, level=logging.INFO):
    def record(_, method, event):
        lines.append({"level": method, **event})
        raise structlog.DropEvent

    return structlog.wrap_logger(
        None, [record], structlog.make_filtering_bound_logger(level)
    ).bind()


@dataclass(eq=False)
class Node:
    """One process. Its clock is the network's plus `skew`."""

    host: Host
    skew: float = 0
    will: tuple | None = None
    """None while it has no connection."""
    alive: bool = True
    frozen: bool = False
    cut_off: bool = False
    side: int = 0
    """When a clustered broker is split, only processes on one side hear each other."""
    error: InputError | None = None
    timer_at: float = NEVER
    backlog: list = field(default_factory=list)
    filters: list | None = None
    wanted: dict = field(default_factory=dict)

    @property
    def agents(self):
        return list(self.host.agents.values())

    def wants(self, topic):
        if self.filters is not self.host.subscriptions:
            self.filters, self.wanted = self.host.subscriptions, {}
        if topic not in self.wanted:
            self.wanted[topic] = any(topic_matches_sub(s, topic) for s in self.host.subscriptions)
        return self.wanted[topic]


class VirtualNetwork:
    """Plays broker, clock and runner."""

    def __init__(self, scenario, policy="whittle", speedup=1000.0, delay=0.0, **settings):
        self.now = 0.0
        self.logs = []
        policy = POLICIES[policy] if isinstance(policy, str) else policy
        settings.setdefault("obeys_outages", True)
        self.cluster = Cluster(scenario, recording_log(self.logs), policy, speedup, **settings)
        self.nodes = []
        self.delays = lambda topic: [delay]
        """The delay of each copy of a message that reaches one receiver: none is a loss."""
        self.on_publish = []
        self.on_deliver = []
        self.on_step = []
        """Called with a node and what it has just said, whether or not that gets through."""
        self.in_flight = 0
        self.broker_up = True
        self._events = []
        self._numbers = itertools.count()
        self._incarnations = (f"p{number}" for number in itertools.count())

    # Starting processes

    def start(self, queues=(), servers=(), cluster=None, skew=0):
        cluster = cluster or self.cluster
        agents = [cluster.queue(file, self.now + skew) for file in queues]
        agents += [cluster.server(server, seed=1) for server in servers]
        return self.host(agents, cluster, skew)

    def start_each_agent(self):
        """A process for each; returns them by name."""
        scenario = self.cluster.scenario
        queues = {file: self.start(queues=[file]) for file in scenario.files}
        return queues | {server: self.start(servers=[server]) for server in scenario.servers}

    def start_load(self, duration, warmup=None, seed=1, workload=None, cluster=None, record=False):
        cluster = cluster or self.cluster
        workload = workload or Synthetic(cluster.scenario)
        plan = Plan(workload, Window.of(workload, duration, warmup, 0), seed, record)
        name = next(self._incarnations)
        load = LoadAgent(name, cluster.scenario, plan, cluster.speedup, cluster.log, self.now)
        self.host([load], cluster, incarnation=name)
        return load

    def host(self, agents, cluster=None, skew=0, incarnation=None):
        incarnation = incarnation or next(self._incarnations)
        node = Node((cluster or self.cluster).host(agents, incarnation, self.now + skew), skew)
        self.nodes.append(node)
        self._connect(node)
        return node

    # Changes

    def reload(self, node, cluster, queues=(), servers=()):
        """As on SIGHUP. With no names, the process keeps the agents that it has."""
        now = self.now + node.skew
        names = [AgentId(Role.QUEUE, file) for file in queues]
        names += [AgentId(Role.SERVER, server) for server in servers]
        names = names or list(node.host.configured)

        def create(name):
            return cluster.queue(name, now) if name in queues else cluster.server(name, seed=1)

        cluster.check_revision(node.host, names, now)
        cluster.revise(node.host, names, now, create)
        for agent in node.agents:
            if isinstance(agent, LoadAgent):
                agent.switch_to(Synthetic(cluster.scenario, agent.elapsed(now)))
                node.host.touch(agent)
        self._step(node)

    def drain(self, node):
        node.host.advance(self.now + node.skew)
        node.host.drain(self.now + node.skew)
        self._step(node)

    # Faults

    def move(self, node, will):
        """Its node of the broker dies, and it connects to another."""
        if not node.frozen:
            self._disconnect(node, will)

    def kill(self, node, will=True):
        node.alive = False
        self.nodes.remove(node)
        if will and node.will:
            self.publish(*node.will, node.side)

    def thaw(self, node):
        node.frozen = False
        backlog, node.backlog = node.backlog, []
        for message in backlog:
            self._deliver(node, node.will, *message)
        self._step(node)

    def crash_broker(self):
        self.broker_up = False
        for node in self.nodes:
            if not node.frozen:
                self._disconnect(node, will=False)

    # Time

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._numbers), action, arguments))

    def run_for(self, seconds):
        end = self.now + seconds
        self.run_until(lambda: not self._events or self._events[0][0] > end, NEVER)
        self.now = end

    def run_until(self, condition, patience_s=300):
        deadline = self.now + patience_s
        while not condition():
            self.now, _, action, arguments = heapq.heappop(self._events)
            assert self.now <= deadline, f"still waiting after {patience_s} s"
            action(*arguments)

    def finish(self, load, patience_s=1000):
        self.run_until(lambda: load.finished, patience_s)
        return load.result(self.now)

    def publish(self, topic, payload, side=0):
        if not self.broker_up:
            return
        for listener in self.on_publish:
            listener(topic, payload)
        for node in self.nodes:
            if node.will and node.side == side and node.wants(topic):
                for delay in self.delays(topic):
                    self.in_flight += 1
                    self.at(self.now + delay, self._arrive, node, node.will, topic, payload)

    # The runner's part

    def _connect(self, node):
        if not node.alive:
            return
        if self.broker_up and not node.cut_off and not node.frozen:
            node.will = node.host.will_of_next_connection()
            node.host.connected(self.now + node.skew)
            self._step(node)
        else:
            self.at(self.now + 0.5, self._connect, node)

    def _disconnect(self, node, will=True):
        if node.will:
            if will:
                # The broker is slow to notice, so a will can trail the next connection.
                self.at(self.now + 1, self.publish, *node.will, node.side)
            node.will = None
            node.host.disconnected(self.now + node.skew)
            self.at(self.now + 0.1, self._connect, node)

    def _arrive(self, *delivery):
        self.in_flight -= 1
        self._deliver(*delivery)

    def _deliver(self, node, connection, topic, payload):
        if not node.alive or node.cut_off or connection is not node.will or not node.will:
            return
        if node.frozen:
            node.backlog.append((topic, payload))
            return
        for listener in self.on_deliver:
            listener(node, topic, payload)
        try:
            node.host.receive(topic, payload, self.now + node.skew)
        except InputError as error:
            node.error = error
            self.kill(node)
        self._step(node)

    def _ring(self, node, at):
        if node.timer_at == at:
            node.timer_at = NEVER
            self._step(node, at)

    def _step(self, node, due=-NEVER):
        if not node.alive or node.frozen:
            return
        host = node.host
        # Adding the skew may round below the time that the host asked for.
        now = max(self.now + node.skew, due)
        publications = host.speak(now)
        if node.will and not node.cut_off:
            for publication in publications:
                self.publish(*publication, node.side)
        for check in self.on_step:
            check(node, publications)
        if host.is_cut_off(now):
            self._disconnect(node)
        if host.wake_at < node.timer_at:
            node.timer_at = host.wake_at
            self.at(max(self.now, host.wake_at - node.skew), self._ring, node, host.wake_at)
