"""What must hold of a virtual cluster. Judged from the wire and the policy, not by the agents."""

import json
from collections import defaultdict

from whittlecdn.agents.queue import QueueAgent
from whittlecdn.agents.server import ServerAgent
from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.policies import Rule

SLACK = 1e-9


def agents_of(nodes, kind):
    return [agent for node in nodes for agent in node.agents if isinstance(agent, kind)]


class Invariants:
    """Checks after every step of every process."""

    def __init__(self, network):
        self.network = network
        self._granted = defaultdict(dict)
        self._servers_of = defaultdict(set)
        self._rates = {}
        self._heard_at = defaultdict(dict)
        self._requests = defaultdict(set)
        self._counts, self._work_left, self._published = {}, {}, {}
        network.on_deliver.append(self._note_delivery)
        network.on_step.append(self._check_step)

    def _note_delivery(self, node, topic, payload):
        *_, kind, subject = topic.split("/")
        if kind == "beat":
            for server in self._servers_of[subject]:
                self._heard_at[node][server] = self.network.now
        elif kind == "request" and payload.endswith(b"]}"):
            packet = json.loads(payload)
            ids = [(packet["sender"], request["id"]) for request in packet["messages"]]
            self._requests[node, subject].update(ids)

    def _check_step(self, node, publications):
        incarnation = node.host.identity.incarnation
        servers = {agent.server: agent for agent in agents_of([node], ServerAgent)}
        self._servers_of[incarnation] |= servers.keys()
        for topic, payload in publications:
            if "/server/grant/" in topic:
                for grant in json.loads(payload)["messages"]:
                    self._check_grant(servers[grant["server"]], grant)
            elif "/queue/index/" in topic:
                index = json.loads(payload)["messages"][-1]
                self._published[incarnation, index["file"]] = index["bids"]
        for server in servers.values():
            self._rates[server] = server.rate
            self._check_total(server, server.rate)
        for queue in agents_of([node], QueueAgent):
            for server in queue.granted:
                silence = self.network.now - self._heard_at[node][server]
                assert silence <= self.network.cluster.lease_s + SLACK, "grant outlived its lease"
            ledger = queue.transfer.ledger
            counts = ledger.arrived, ledger.done, ledger.length, node.host.identity.terms
            if self._counts.get(queue) != counts:
                self._counts[queue] = counts
                self._work_left[queue] = queue.transfer.work_left
            distinct = len(self._requests[node, queue.file])
            # Not `arrived`: a standby that stands down drops its requests, and may get them again.
            taken = ledger.length + ledger.done + ledger.refused
            assert taken <= distinct, "request taken in twice"

    def _check_grant(self, server, grant):
        """Cuts to a lower rate go out one by one, so within a step the former rate also holds."""
        self._granted[server][grant["file"]] = grant["rate"]
        self._check_total(server, max(server.rate, self._rates.get(server, 0)))

    def _check_total(self, server, most):
        assert sum(self._granted[server].values()) <= most * (1 + SLACK), "granted above its rate"

    def check_settled(self):
        """With every agent up and no message on its way, servers follow the true lengths."""
        policy, scenario = self.network.cluster.policy, self.network.cluster.scenario
        owners = agents_of(self.network.nodes, QueueAgent)
        assert sorted(queue.file for queue in owners) == sorted(scenario.files), "not one owner"
        queues = {queue.file: queue for queue in owners}
        for server in agents_of(self.network.nodes, ServerAgent):
            name, files = server.server, scenario.stored_on[server.server]
            counted = {f: queues[f].granted[name] for f in files if name in queues[f].granted}
            assert counted == server.grants, "queues and server disagree on its grants"
            waiting = [file for file in files if queues[file].transfer.ready]
            if policy.busy_only:
                assert set(counted) <= set(waiting), "an empty queue holds a server"
                assert sum(counted.values()) >= bool(waiting) * server.rate * (1 - SLACK), "idle"
            if waiting and policy.rule is Rule.SMALLEST_BID:
                best = min(waiting, key=lambda f, name=name: self._bid(queues[f], name))
                assert list(counted) == [best], "not serving the smallest index"

    def _bid(self, queue, server):
        policy, scenario = self.network.cluster.policy, self.network.cluster.scenario
        replica = Replica.of(scenario, queue.file, server)
        if policy.weighs(replica):  # It depends on which grants have reached the queue.
            (node,) = (node for node in self.network.nodes if queue in node.agents)
            return tuple(self._published[node.host.identity.incarnation, queue.file][server])
        return policy.bid(policy.bids(replica), queue.transfer.ready, self._work_left[queue])
