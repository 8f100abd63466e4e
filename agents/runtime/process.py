"""Running a process on a real broker: host agents until told to stop, or until a load is done."""

import asyncio
import gc
import secrets
import signal
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, TypeVar

from whittlecdn.agents.agent import Agent, Log
from whittlecdn.agents.load import LoadAgent, Plan
from whittlecdn.agents.load.tally import LiveResult
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.runner import Runner, clock, first_of
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.broker.children import when_parent_ends

T = TypeVar("T")
_PROGRESS_INTERVAL_S = 0.2


def run_process(
    main: Callable[[asyncio.Event], Coroutine[Any, Any, T]], *, supervised: bool = False
) -> T:
    """Run `main(stop)`. Ctrl-C and SIGTERM set `stop`, as does the end of a supervising parent."""

    async def with_stop() -> T:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()

        def request_stop(*_: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(stop.set)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, request_stop)
        if supervised:
            when_parent_ends(request_stop)
        return await main(stop)

    # aiomqtt needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(with_stop())


def run_until_stopped(job: Coroutine[Any, Any, None], log: Log, *, supervised: bool) -> None:
    """Run a job that has no end of its own, such as hosting agents."""

    async def main(stop: asyncio.Event) -> None:
        await first_of(job, stop.wait())
        log.info("stopped")

    run_process(main, supervised=supervised)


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
    return Runner(host, broker, health_file)


async def send_load(
    cluster: Cluster,
    plan: Plan,
    broker: BrokerAddress,
    stop: asyncio.Event,
    *,
    beside: Sequence[Agent] = (),
    health_file: Path | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> LiveResult:
    """Send the plan's requests and wait for them, with the agents `beside` in the same process."""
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

    await first_of(runner.run(), finished.wait(), interrupt_on_stop(), report_progress())
    return load.result(clock())
