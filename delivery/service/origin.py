"""A process of servers that send real files: their agents, joined to HTTP."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

from aiohttp import web

from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.connections import ClientConnections
from whittlecdn.agents.runtime.ports import Ports
from whittlecdn.agents.runtime.process import make_runner
from whittlecdn.agents.runtime.service import Service, until
from whittlecdn.agents.runtime.sockets import PortInUseError, listen_on_all
from whittlecdn.agents.runtime.tasks import clock, first_of
from whittlecdn.agents.server import ServerAgent
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.delivery.contract.wire import router_of
from whittlecdn.delivery.http.listener import error_response, serving
from whittlecdn.delivery.http.session import client_session
from whittlecdn.delivery.origin.handler import answer
from whittlecdn.delivery.origin.placement import Placement
from whittlecdn.delivery.origin.responder import OriginResponder
from whittlecdn.delivery.origin.store import Store
from whittlecdn.delivery.origin.stores import Stores
from whittlecdn.delivery.service.site import port_of
from whittlecdn.protocol.messages import AgentId, Heartbeat, Role
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.scenario import Scenario, Server

_QUIET_S = 3.0
"""A download in progress asks for something more often than this."""
_SIGNAL_SPREAD_S = 1.0
"""When a whole cluster is stopped, its queues get their signal within this of its servers."""


@dataclass(frozen=True)
class OriginSettings:
    """What stays the same through every reload."""

    servers_in: Callable[[Scenario], Mapping[str, Server]]
    """This process's servers, with absolute paths in their tables."""
    address: str
    seed: int
    drain_s: float
    state_dir: Path | None
    health_file: Path | None


class OriginProcess(Service):
    """Each server has a port. One that a reload removes keeps it while it is still in use."""

    ports: Ports

    def __init__(
        self, cluster: Cluster, broker: BrokerAddress, settings: OriginSettings, stores: Stores
    ) -> None:
        names = settings.servers_in(cluster.scenario)
        agents = [cluster.server(name, settings.seed) for name in names]
        self.runner = make_runner(cluster, agents, broker, settings.health_file)
        self._settings = settings
        self._stores = stores
        self._responders: dict[str, OriginResponder] = {}
        self._by_port: dict[int, OriginResponder] = {}
        self._retiring: dict[int, float] = {}
        """The ports that no server has any longer, and since when."""

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        _, port, *_ = request.get_extra_info("sockname", ("", 0))
        if responder := self._by_port.get(port):
            return await answer(responder, request)
        return error_response(HTTPStatus.SERVICE_UNAVAILABLE, "this server has been removed")

    def responder_at(self, url: str) -> OriginResponder | None:
        """For queues in this process, which need no HTTP to reach it."""
        return self._by_port.get(port_of(url))

    async def run(self) -> None:
        await first_of(self.runner.run(), self._close_retired_ports())

    async def reload(self, cluster: Cluster) -> None:
        """The first call opens the stores and the ports, as a later one does for new servers."""
        servers, host = self._settings.servers_in(cluster.scenario), self.runner.host
        names = [AgentId(Role.SERVER, name) for name in servers]
        cluster.check_revision(host, names, clock())
        stores = self._stores.open(servers, cluster.scenario.web)
        owners = _owners_of_ports(servers)
        listeners = listen_on_all(self._settings.address, owners.keys() - self._by_port.keys())

        cluster.revise(host, names, clock(), lambda name: cluster.server(name, self._settings.seed))
        self._responders = self._revised_responders(cluster.scenario, stores)
        self._by_port |= {port: self._responders[name] for port, name in owners.items()}
        self._retiring = {
            port: self._retiring.get(port, clock()) for port in self._by_port.keys() - owners.keys()
        }
        for listener in listeners:
            self.ports.open(listener)
            name = owners[listener.address[1]]
            source = servers[name].model_dump(include={"directory", "upstream"}, exclude_none=True)
            host.configured[AgentId(Role.SERVER, name)].log.info(
                "listening", url=listener.url, **source
            )

    async def drain(self) -> None:
        """Queues fetch elsewhere from a server that has stopped, so it waits only for theirs."""
        self.runner.drain()
        if self.ports.connections.open:
            await asyncio.sleep(_SIGNAL_SPREAD_S)
        if self._is_still_needed:
            self.runner.host.log.info("serving on until the queues have finished with it")
        await until(lambda: not self._is_still_needed)

    @property
    def _is_still_needed(self) -> bool:
        if self._retiring or not self.ports.connections.open:
            return bool(self._retiring)
        if self.runner.host.hears_itself:
            return any(beat.draining for beat in self._queues_heartbeats)
        # Without a broker, whoever still asks may be draining.
        return any(clock() < each.asked_at + _QUIET_S for each in self._responders.values())

    @property
    def _queues_heartbeats(self) -> list[Heartbeat]:
        peers = self.runner.host.membership.peers.values()
        return [peer.beat for peer in peers if peer.id.role == Role.QUEUE]

    def _revised_responders(
        self, scenario: Scenario, stores: Mapping[str, Store]
    ) -> dict[str, OriginResponder]:
        router, responders = router_of(scenario), {}
        for name, store in stores.items():
            placement = Placement(scenario.revision, router, frozenset(scenario.stored_on[name]))
            if responder := self._responders.get(name):
                responder.store = store
                responder.placement = placement.replacing(responder.placement)
            else:
                agent = self.runner.host.configured[AgentId(Role.SERVER, name)]
                assert isinstance(agent, ServerAgent)
                responder = OriginResponder(agent, store, placement)
            responders[name] = responder
        return responders

    async def _close_retired_ports(self) -> None:
        """A queue that is behind may yet ask there."""
        while True:
            await asyncio.sleep(_QUIET_S / 10)
            revision = self.runner.host.identity.terms.revision
            for port, since in list(self._retiring.items()):
                is_quiet = clock() > max(since, self._by_port[port].asked_at) + _QUIET_S
                has_behind = any(beat.terms.revision < revision for beat in self._queues_heartbeats)
                if (is_quiet and not has_behind) or clock() > since + self._settings.drain_s:
                    self.ports.close(port)
                    del self._retiring[port], self._by_port[port]


@contextlib.asynccontextmanager
async def origin_process(
    cluster: Cluster, broker: BrokerAddress, settings: OriginSettings
) -> AsyncIterator[OriginProcess]:
    """Its servers are listening for the length of the block."""
    async with client_session() as session:
        stores = Stores(session, settings.state_dir, cluster.log)
        process = OriginProcess(cluster, broker, settings, stores)
        async with serving(ClientConnections(cluster.log), process.handle) as process.ports:
            await _start(process, cluster)
            yield process


async def _start(process: OriginProcess, cluster: Cluster) -> None:
    """A predecessor that has just had SIGTERM holds the ports for a moment longer."""
    give_up_at = clock() + 2 * _SIGNAL_SPREAD_S
    while clock() < give_up_at:
        with contextlib.suppress(PortInUseError):
            return await process.reload(cluster)
        await asyncio.sleep(_SIGNAL_SPREAD_S / 10)
    return await process.reload(cluster)


def _owners_of_ports(servers: Mapping[str, Server]) -> dict[int, str]:
    owners: dict[int, str] = {}
    for name, server in servers.items():
        port = port_of(server.url or "")
        if (other := owners.setdefault(port, name)) != name:
            raise InputError(f"servers {other} and {name} cannot both listen here on port {port}")
    return owners
