"""Starting clusters that move no real bytes: some of the agents, or all of them under load."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace

from whittlecdn.agents.agent import Agent
from whittlecdn.agents.load import Plan
from whittlecdn.agents.load.tally import LiveResult
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.process import make_runner, send_load
from whittlecdn.agents.runtime.reloader import Reloader
from whittlecdn.agents.runtime.service import Service, until
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.deploy.deployment import Deployment, Monitoring
from whittlecdn.deploy.hosting import Hosting
from whittlecdn.deploy.shards import Selection
from whittlecdn.deploy.supervisor import Command, Warn, monitor_commands, sharded, supervising
from whittlecdn.protocol.messages import AgentId, Role
from whittlecdn.scheduling.scenario import Scenario


class ModelledProcess(Service):
    """Modelled queues, or modelled servers."""

    def __init__(
        self,
        deployment: Deployment,
        cluster: Cluster,
        names_in: Callable[[Scenario], list[AgentId]],
        create: Callable[[Cluster, str], Agent],
    ) -> None:
        agents = [create(cluster, agent.name) for agent in names_in(cluster.scenario)]
        self.runner = make_runner(cluster, agents, deployment.address(), deployment.health_file)
        self._names_in = names_in
        self._create = create

    async def reload(self, cluster: Cluster) -> None:
        host, names = self.runner.host, self._names_in(cluster.scenario)
        cluster.check_revision(host, names, clock())
        cluster.revise(host, names, clock(), lambda name: self._create(cluster, name))

    async def drain(self) -> None:
        """A successor need not wait for this, since senders repeat their requests to it."""
        host = self.runner.host
        self.runner.drain()
        await until(lambda: not any(agent.is_finishing_work for agent in host.agents.values()))

    @property
    def unfinished(self) -> int:
        return sum(agent.counters().get("waiting", 0) for agent in self.runner.host.agents.values())


def host_queues(hosting: Hosting, cluster: Cluster, selection: Selection) -> None:
    def names_in(scenario: Scenario) -> list[AgentId]:
        return [AgentId(Role.QUEUE, file) for file in selection.among(scenario.files)]

    process = ModelledProcess(
        hosting.deployment, cluster, names_in, lambda latest, file: latest.queue(file, clock())
    )
    hosting.run(contextlib.nullcontext(process))


def host_servers(hosting: Hosting, cluster: Cluster, selection: Selection, seed: int) -> None:
    def names_in(scenario: Scenario) -> list[AgentId]:
        return [AgentId(Role.SERVER, server) for server in selection.among(scenario.servers)]

    cluster = replace(cluster, obeys_outages=True)
    process = ModelledProcess(
        hosting.deployment, cluster, names_in, lambda latest, server: latest.server(server, seed)
    )
    hosting.run(contextlib.nullcontext(process))


async def run_under_load(
    deployment: Deployment,
    cluster: Cluster,
    plan: Plan,
    stop: asyncio.Event,
    *,
    source: str,
    policy: str,
    workers: int,
    monitoring: Monitoring,
    terminal: bool,
    warn: Warn,
    on_start: Callable[[], None],
    on_progress: Callable[[float], None],
    reloader: Reloader,
) -> LiveResult:
    """A whole cluster on this machine. `source` and `policy` are what child processes load."""
    commands = _worker_commands(cluster, source, policy, plan.seed, workers) if workers > 1 else []
    commands += monitor_commands(source, [f"--policy={policy}"], monitoring, terminal=terminal)
    own_agents = cluster.all_agents(plan.seed, clock()) if workers == 1 else []
    async with supervising(deployment, warn) as supervisor:
        on_start()
        for command in commands:
            supervisor.start(command)
        return await send_load(
            replace(cluster, obeys_outages=True),
            plan,
            supervisor.broker,
            stop,
            beside=own_agents,
            health_file=deployment.health_file,
            on_progress=on_progress,
            reloader=reloader,
        )


def _worker_commands(
    cluster: Cluster, source: str, policy: str, seed: int, workers: int
) -> list[Command]:
    """One role to a worker, since servers that share a process send their grants in one packet."""
    shared = [f"--policy={policy}", f"--speedup={cluster.speedup!r}", "--modelled"]
    order, guard = cluster.discipline.order, cluster.discipline.guard
    queue = [
        *shared,
        f"--order={order}",
        f"--guard={guard}",
        f"--queue-limit={cluster.queue_limit}",
    ]
    server_shards = min(workers // 2, len(cluster.scenario.servers))
    queue_shards = min(workers - server_shards, len(cluster.scenario.files))
    return [
        *sharded("queue", queue, source, queue_shards),
        *sharded("server", [*shared, f"--seed={seed}"], source, server_shards),
    ]
