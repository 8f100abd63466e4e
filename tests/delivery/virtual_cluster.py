"""Processes of queues and their servers in virtual time, with bids and grants between them.

Where `virtual_site` is for what mirrors answer, this is for who is served when.
"""

import asyncio
import contextlib
import dataclasses
import functools
import gc
import itertools
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import aiohttp
from aiohttp import web
from paho.mqtt.client import topic_matches_sub

from tests.delivery.virtual_site import TLS, File, VirtualMirror, now
from tests.support.virtual import recording_log
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.process import make_runner
from whittlecdn.agents.runtime.tasks import cancel_all
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.delivery.contract.wire import router_of
from whittlecdn.delivery.origin.placement import Placement
from whittlecdn.delivery.origin.responder import OriginResponder
from whittlecdn.delivery.origin.stores import Stores
from whittlecdn.delivery.origin.upstream import client
from whittlecdn.delivery.service.gateway import GatewayProcess, GatewaySettings
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario import Scenario

_NO_BROKER = BrokerAddress("unused", 1)
_BROKER_DELAY_S = 0.001
_matches = functools.cache(topic_matches_sub)


class VirtualCluster:
    """File type `a` has the paths `/a/*` and the url `http://a`. `/a/50-x` has 50 bytes."""

    def __init__(self, stack):
        self.received = Counter()
        """The bytes that clients have had, by path."""
        self.flooded = []
        self.gateways = {}
        """By the host in their url."""
        self.mirrors, self.responders, self.log = {}, {}, []
        self._stack, self._runners, self._tasks = stack, [], []
        self._home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._contents = {}

    async def start(self, servers, costs, policy, web_table):
        """One process has all the servers."""
        self._scenario = scenario = Scenario(
            servers={name: self._table_of(name, server) for name, server in servers.items()},
            files={
                file: {"paths": f"/{file}/*", "servers": [*servers], "url": f"http://{file}"}
                | {"cost": cost}
                for file, cost in costs.items()
            },
            web=web_table,
        )
        discipline, log = Discipline.of(None, None, real=True), recording_log(self.log)
        self._cluster = Cluster(scenario, log, POLICIES[policy], speedup=1, discipline=discipline)
        agents = [self._cluster.server(name, 0) for name in servers]
        for agent in agents:
            name, table = agent.server, scenario.servers[agent.server]
            stores = Stores(await self._session_to(name), None, log)
            store = stores.open({name: table}, scenario.web)[name]
            placement = Placement(0, router_of(scenario), frozenset(scenario.stored_on[name]))
            self.responders[table.url] = OriginResponder(agent, store, placement)
        for name, mirror in self.mirrors.items():
            listener = await asyncio.start_unix_server(mirror.serve, self._home / name)
            self._stack.callback(listener.close)
        self._join(make_runner(self._cluster, agents, _NO_BROKER))

        self.session = await self._session_to("queues")
        serve = web.Server(self._handle, handler_cancellation=True, access_log=None)
        loop = asyncio.get_running_loop()
        listener = await loop.create_unix_server(serve, self._home / "queues", backlog=500)
        self._stack.callback(listener.close)
        self._stack.push_async_callback(serve.shutdown, 0.1)

    async def start_queues(self, *files, standby=False):
        """A process that has the urls of these file types from now on."""
        settings = GatewaySettings(
            files_in=lambda _: files,
            ports_for=lambda *_: [],
            address="",
            access_log=None,
            state_dir=Path(tempfile.mkdtemp(dir=self._home)),
            health_file=None,
            local_server_at=self.responders.get,
        )
        cluster = dataclasses.replace(self._cluster, standby=standby)
        gateway = GatewayProcess(cluster, _NO_BROKER, settings, self.session)
        gc.unfreeze()
        self._stack.push_async_callback(gateway.close)
        self.gateways |= dict.fromkeys(files, gateway)
        self._join(gateway.runner)
        self.spawn(gateway.keep_up())
        await asyncio.sleep(cluster.lease_s)
        return gateway

    def spawn(self, job):
        """It runs until the cluster ends."""
        self._tasks.append(task := asyncio.create_task(job))
        return task

    async def get(self, path, via=None):
        """The seconds that it takes, from the process with that url or else from its own."""
        self.put(path)
        began_at, left = now(), _size_of(path)
        url = f"http://{via or path.split('/')[1]}{path}"
        async with self.session.get(url, raise_for_status=True) as response:
            async for data in response.content.iter_any():
                self.received[path] += len(data)
                left -= len(data)
        assert not left
        return now() - began_at

    def flood(self, path, clients, *, distinct=False):
        """Each client asks again as soon as it is served, for a new path if they are `distinct`."""
        numbers = itertools.count()
        self.flooded.append(path)

        async def loop():
            while True:
                await self.get(f"{path}-{next(numbers)}" if distinct else path)

        for _ in range(clients):
            self.spawn(loop())

    async def shares(self, seconds):
        """Each path's part of the bytes that clients get in that time."""
        self.received.clear()
        await asyncio.sleep(seconds)
        total = self.received.total()
        return Counter({path: size / total for path, size in self.received.items()})

    def put(self, path):
        size = _size_of(path)
        if self.mirrors and size not in self._contents:
            self._contents[size] = File(bytes(size))
        for mirror in self.mirrors.values():
            mirror.files[path] = self._contents[size]
        if not (self.mirrors or (file := self._home / f"www{path}").exists()):
            file.parent.mkdir(exist_ok=True)
            with file.open("wb") as sparse:
                sparse.truncate(size)

    async def stop(self):
        ended = [task for task in self._tasks if task.done() and not task.cancelled()]
        await cancel_all(self._tasks)
        for task in ended:
            task.result()

    def _table_of(self, name, server):
        table = {"url": f"http://{name}:1"}
        if isinstance(server, VirtualMirror):
            self.mirrors[name] = server
            return table | {"upstream": f"http://{name}"}
        (directory := self._home / "www").mkdir(exist_ok=True)
        return table | {"rate": server, "directory": str(directory)}

    def _session_to(self, socket):
        connector = aiohttp.UnixConnector(str(self._home / socket), limit=0)
        timeout = aiohttp.ClientTimeout()
        session = aiohttp.ClientSession(connector=connector, auto_decompress=False, timeout=timeout)
        return self._stack.enter_async_context(session)

    async def _handle(self, request):
        return await self.gateways[request.host].handle(request)

    def _join(self, runner):
        self._runners.append(runner)
        self.spawn(self._exchange(runner))

    async def _exchange(self, runner):
        """In place of `Runner.run`, which needs a broker."""
        runner.host.will_of_next_connection()
        runner.host.connected(now())
        while True:
            if publications := runner._step():
                asyncio.get_running_loop().call_later(_BROKER_DELAY_S, self._deliver, publications)
            await runner._wait_for_input()

    def _deliver(self, publications):
        for runner, (topic, payload) in itertools.product(self._runners, publications):
            if any(_matches(each, topic) for each in runner.host.subscriptions):
                runner.host.receive(topic, payload, now())
                runner.wake()


def _size_of(path):
    return int(path.rpartition("/")[2].partition("-")[0])


@contextlib.asynccontextmanager
async def virtual_cluster(servers, costs, policy="sized", **web_table):
    """A server is a `VirtualMirror`, or the rate of a directory. It has no queues until told."""
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(mock.patch.object(client, "tls_context", lambda _: TLS))
        stack.enter_context(mock.patch("urllib.request.getproxies_environment", dict))
        cluster = VirtualCluster(stack)
        # For the files that are closed in threads.
        stack.push_async_callback(asyncio.sleep, 0.1)
        await cluster.start(servers, costs, policy, web_table)
        try:
            yield cluster
        finally:
            await cluster.stop()
