"""A cluster's settings, and the agents and hosts that follow from them."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from random import Random

from whittlecdn.agents.agent import Agent, Log
from whittlecdn.agents.defaults import DEFAULT_CLUSTER, DEFAULT_LEASE_S, DEFAULT_QUEUE_LIMIT
from whittlecdn.agents.host import Host
from whittlecdn.agents.host.heartbeat import Identity
from whittlecdn.agents.load.speedup import service_time
from whittlecdn.agents.queue import QueueAgent
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.agents.queue.modelled import ModelledTransfer
from whittlecdn.agents.server import ServerAgent
from whittlecdn.protocol.messages import AgentId, Role, Terms
from whittlecdn.protocol.topics import Topics
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.policies import Policy, require_live
from whittlecdn.scheduling.scenario import Scenario

_LONGEST_LABEL = 256
_MOST_PLAIN_FILTERS = 100


@dataclass(frozen=True)
class Cluster:
    """The scenario, policy and limits that a process runs with; a factory of agents and hosts."""

    scenario: Scenario
    log: Log
    policy: Policy | None = None
    """None in a load generator or a monitor, which learns it from the other processes."""
    speedup: float | None = None
    discipline: Discipline = field(default_factory=Discipline)
    queue_limit: int = DEFAULT_QUEUE_LIMIT
    lease_s: float = DEFAULT_LEASE_S
    topics: Topics = field(default=Topics(DEFAULT_CLUSTER))
    few_filters: bool = False
    """For a broker that tries every filter on every message, as the embedded one does."""
    supervised: bool = False
    """Whether it is the child of a process that reports on the whole cluster."""
    standby: bool = False
    start_without_broker: bool = False
    obeys_outages: bool = False
    """Only for modelled servers: no message may take down one that has real clients."""
    location: str = ""
    """Where the process runs, such as its pid and host, for the error that names a conflict."""

    def __post_init__(self) -> None:
        if self.policy:
            require_live(self.policy)

    def ledger(self, file: str, now: float) -> Ledger:
        assert self.speedup is not None
        log = self.log.bind(agent=str(AgentId(Role.QUEUE, file)))
        return Ledger(self.scenario.files[file].cost, self.queue_limit, self.speedup, log, now)

    def queue(self, file: str, now: float) -> QueueAgent:
        """A queue agent with the modelled transfer."""
        assert self.policy is not None
        transfer = ModelledTransfer(file, self.ledger(file, now), self.discipline)
        return QueueAgent(file, self.scenario, self.policy, transfer, self.log)

    def server(self, server: str, seed: int) -> ServerAgent:
        assert self.policy is not None
        assert self.speedup is not None
        rng = Random(f"{seed} {server}")
        return ServerAgent(server, self.scenario, self.policy, self.speedup, rng, self.log)

    def all_agents(self, seed: int, now: float) -> list[Agent]:
        queues = [self.queue(file, now) for file in self.scenario.files]
        return [*queues, *(self.server(server, seed) for server in self.scenario.servers)]

    @property
    def terms(self) -> Terms:
        return Terms(
            scenario=self.scenario.fingerprint,
            policy=self.policy.name if self.policy else None,
            tables=self.policy.fingerprint or None if self.policy else None,
            speedup=self.speedup,
            revision=self.scenario.revision,
        )

    def host(self, agents: Sequence[Agent], incarnation: str, now: float) -> Host:
        name = _name_of(agents)
        if self.standby:
            name = name.replace(Role.QUEUE, "standby", 1)
        label = f"{name} ({self.location or incarnation})"[:_LONGEST_LABEL]
        identity = Identity(incarnation, label, self.terms, self.lease_s, self.standby)
        log = self.log.bind(agent=name)
        host = Host(
            agents,
            identity,
            self.topics,
            self._wildcard_from,
            log,
            now,
            obeys_outages=self.obeys_outages,
        )
        host.warns_of_departures = not self.supervised
        host.batching.service_time_s = self._service_time_s
        return host

    def check_revision(self, host: Host, names: Collection[AgentId], now: float) -> None:
        """Raises `InputError` unless `host` may move to these settings, and host `names`."""
        ours, running = self.terms, host.identity.terms
        if ours.revision < running.revision:
            raise InputError(
                f"its revision is {ours.revision}, below the running {running.revision}; "
                "to go back, give the former content a higher revision"
            )
        if differences := ours.differences(running):
            what = "scenario" if "scenario" in differences else "policy's file"
            raise InputError(f"the {what} has changed, so raise `revision` above {ours.revision}")
        host.check_revision(ours, set(names), now)

    def revise(
        self,
        host: Host,
        names: Collection[AgentId],
        now: float,
        create: Callable[[str], Agent] | None = None,
    ) -> None:
        """Move `host` to these settings, with the agents `names`. `create` makes the new ones."""
        host.advance(now)
        agents = []
        for name in names:
            if agent := host.configured.get(name):
                agent.revise(self.scenario, self.policy, now)
            else:
                assert create is not None
                agent = create(name.name)
            agents.append(agent)
        host.revise(agents, self.terms, self._wildcard_from, now)
        host.batching.service_time_s = self._service_time_s

    @property
    def _service_time_s(self) -> float:
        return service_time(self.scenario) / self.speedup if self.speedup else 0.0

    @property
    def _wildcard_from(self) -> float:
        """How many file types a process must follow for one wildcard to replace their filters.

        A small scenario never uses wildcards. In a large one a process does if it follows every
        file type, or always if `few_filters` is set.
        """
        files = len(self.scenario.files)
        if files <= _MOST_PLAIN_FILTERS:
            return math.inf
        return 1 if self.few_filters else files


def _name_of(agents: Sequence[Agent]) -> str:
    """A process's name in logs: `queue-f1`, `queue-f1+3`, or `cluster` if its roles are mixed."""
    if len({agent.identity.role for agent in agents}) > 1:
        return "cluster"
    return f"{agents[0].identity}" + (f"+{len(agents) - 1}" if len(agents) > 1 else "")
