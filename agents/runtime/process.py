"""Running a process on a real broker: host agents until told to stop, or until a load is done."""

import asyncio
import gc
import itertools
import secrets
import signal
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, TypeVar

from whittlecdn.agents.agent import Agent
from whittlecdn.agents.load import LoadAgent, Plan
from whittlecdn.agents.load.tally import LiveResult
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.reloader import Reloader
from whittlecdn.agents.runtime.runner import Runner
from whittlecdn.agents.runtime.tasks import clock, first_of
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.broker.children import when_parent_ends
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.requests import Workload

T = TypeVar("T")
_PROGRESS_INTERVAL_S = 0.2


class Stop(asyncio.Event):
    """Set by any request to stop."""

    def __init__(self) -> None:
        super().__init__()
        self.at_once = asyncio.Event()
        """Set by all but a first SIGTERM, which leaves time to finish."""


def run_process(main: Callable[[Stop], Coroutine[Any, Any, T]], *, supervised: bool = False) -> T:
    """Run `main(stop)`. Ctrl-C and SIGTERM set `stop`, as does the end of a supervising parent."""

    async def with_stop() -> T:
        loop, stop = asyncio.get_running_loop(), Stop()
        sigterms = itertools.count(1)

        def request_stop(number: int | None = None, _frame: object = None) -> None:
            is_patient = number == signal.SIGTERM and next(sigterms) == 1
            for event in [stop] if is_patient else [stop.at_once, stop]:
                if not loop.is_closed():
                    loop.call_soon_threadsafe(event.set)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, request_stop)
        if supervised:
            when_parent_ends(request_stop)
        return await main(stop)

    # aiomqtt needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(with_stop())


def new_incarnation() -> str:
    return secrets.token_hex(6)


def make_runner(
    cluster: Cluster,
    agents: Sequence[Agent],
    broker: BrokerAddress,
    health_file: Path | None = None,
    incarnation: str | None = None,
) -> Runner:
    host = cluster.host(agents, incarnation or new_incarnation(), clock())
    # These objects last as long as the process, and garbage collection over them stalls agents.
    gc.freeze()
    return Runner(host, broker, health_file, start_without_broker=cluster.start_without_broker)


async def send_load(
    cluster: Cluster,
    plan: Plan,
    broker: BrokerAddress,
    stop: asyncio.Event,
    *,
    beside: Sequence[Agent] = (),
    health_file: Path | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
    reloader: Reloader | None = None,
    traffic: Callable[[Scenario, float], Workload] | None = None,
) -> LiveResult:
    """Send the plan's requests and wait for them, with the agents `beside` in the same process.

    After a reload it sends `traffic(scenario, start)`, if that is given, and not the plan's.
    """
    assert cluster.speedup is not None
    incarnation = new_incarnation()
    load = LoadAgent(incarnation, cluster.scenario, plan, cluster.speedup, cluster.log, clock())
    runner = make_runner(cluster, [*beside, load], broker, health_file, incarnation)
    finished = asyncio.Event()
    runner.after_step.append(lambda: finished.set() if load.finished else None)

    async def interrupt_on_stop() -> None:
        await stop.wait()
        load.interrupt(runner.catch_up())
        runner.touch(load)
        await finished.wait()

    async def report_progress() -> None:
        while True:
            on_progress(load.elapsed(clock()) / plan.window.duration)
            await asyncio.sleep(_PROGRESS_INTERVAL_S)

    async def reload(revised: Cluster) -> None:
        revised.check_revision(runner.host, [load.identity], now := runner.catch_up())
        is_new = revised.terms != runner.host.identity.terms
        workload = traffic(revised.scenario, load.elapsed(now)) if traffic and is_new else None
        revised.revise(runner.host, [load.identity], now)
        if workload:
            load.switch_to(workload)
        runner.touch(load)

    jobs = [reloader.follow(runner.host.log, reload)] if reloader else []
    await first_of(runner.run(), finished.wait(), interrupt_on_stop(), report_progress(), *jobs)
    return load.result(clock())
