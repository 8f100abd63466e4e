"""The queues of one process, and its links to their servers.

A process can serve any path, since it knows every server. For a file type whose name it does not
own it keeps a queue that makes no bid, and servers give that an equal turn. This is how it finishes
its downloads after a successor has taken the name, and how it covers for a queue that is down.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import quote

from whittlecdn.agents.queue import QueueAgent
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.process import make_runner
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.delivery import wire
from whittlecdn.delivery.gateway.comparisons import Comparisons
from whittlecdn.delivery.gateway.dispatcher import Dispatcher
from whittlecdn.delivery.gateway.origin_client import OriginClient
from whittlecdn.delivery.gateway.piece_scheduler import PieceScheduler
from whittlecdn.delivery.gateway.server_link import ServerLink
from whittlecdn.delivery.gateway.sources import Replicas
from whittlecdn.delivery.gateway.surveyor import Surveyor
from whittlecdn.delivery.gateway.validators import ValidatorRegistry
from whittlecdn.delivery.reply import Replier
from whittlecdn.delivery.state import PersistentCache
from whittlecdn.protocol.messages import AgentId, Role


class Queues:
    """A `Dispatcher` for each file type that the process hosts, or has had to serve."""

    def __init__(
        self,
        cluster: Cluster,
        files: Sequence[str],
        broker: BrokerAddress,
        server_at: Callable[[str], Replier],
        *,
        state_dir: Path | None,
        health_file: Path | None,
    ) -> None:
        self.dispatchers: dict[str, Dispatcher] = {}
        self._links: dict[str, ServerLink] = {}
        """A removed server's stays, for the downloads that began with it."""
        servers = cluster.scenario.servers
        stores = (server.upstream or server.directory or name for name, server in servers.items())
        registry = ValidatorRegistry(PersistentCache(state_dir, cluster.log), stores)
        origins = OriginClient(server_at, self._links, self._own_headers)
        surveyor = Surveyor(origins, registry)
        comparisons = Comparisons(origins, surveyor, registry)
        self.replicas = Replicas(origins, surveyor, registry, comparisons)
        self._adopt(cluster)
        self.runner = make_runner(cluster, list(map(self._agent, files)), broker, health_file)
        for file in files:
            self.dispatcher(file)

    def hosts(self, file: str) -> bool:
        """True also for a standby that is waiting."""
        return (Role.QUEUE, file) in self.runner.host.configured

    def owns(self, file: str) -> bool:
        return (Role.QUEUE, file) in self.runner.host.agents

    def dispatcher(self, file: str) -> Dispatcher:
        if file not in self.dispatchers:
            agent = self.runner.host.configured.get(AgentId(Role.QUEUE, file)) or self._agent(file)
            assert isinstance(agent, QueueAgent)
            origins, surveyor, *_ = self.replicas
            self.dispatchers[file] = Dispatcher(agent, self.runner, origins, surveyor)
        return self.dispatchers[file]

    def revise(self, cluster: Cluster, files: Sequence[str]) -> None:
        """Downloads in progress go on, and gain any new servers."""
        self._adopt(cluster)
        names = [AgentId(Role.QUEUE, file) for file in files]
        # The host revises the agents that it keeps, which leaves the others to us.
        kept = set(filter(self.hosts, files))
        cluster.revise(self.runner.host, names, clock(), lambda file: self.dispatcher(file).agent)
        for file, dispatcher in list(self.dispatchers.items()):
            if file in cluster.scenario.files:
                if file not in kept:
                    dispatcher.agent.revise(cluster.scenario, cluster.policy, clock())
                dispatcher.revise()
            elif not len(dispatcher):
                del self.dispatchers[file]

    async def close(self) -> None:
        for dispatcher in self.dispatchers.values():
            await dispatcher.close()
        await self.replicas.comparisons.close()
        await self.replicas.surveyor.close()

    def _adopt(self, cluster: Cluster) -> None:
        self.cluster, scenario = cluster, cluster.scenario
        self.router = wire.router_of(scenario)
        self.replicas.surveyor.start_over(scenario.web.pool_by_length)
        for name, server in scenario.servers.items():
            if name in self._links:
                self._links[name].revise(server)
            else:
                self._links[name] = ServerLink(name, server, cluster.log)

    def _agent(self, file: str) -> QueueAgent:
        cluster = self.cluster
        assert cluster.policy is not None
        transfer = PieceScheduler(cluster.ledger(file, clock()), self._links, cluster.discipline)
        return QueueAgent(file, cluster.scenario, cluster.policy, transfer, cluster.log)

    def _own_headers(self, path: str) -> dict[str, str]:
        file = self.router.file_type(path)
        return {
            wire.QUEUE: quote(file) if file and self.owns(file) else "",
            wire.REVISION: str(self.cluster.scenario.revision),
        }
