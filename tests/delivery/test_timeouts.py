"""The shared timer, on an event loop whose clock the test moves."""

import asyncio

import pytest

from whittlecdn.delivery.http import timeouts as module
from whittlecdn.delivery.http.timeouts import TICK_S, TimeLimit, Timeouts


class Clock:
    def __init__(self):
        self.now = 1000.0

    async def run(self, seconds, step_s=TICK_S / 5):
        for _ in range(round(seconds / step_s)):
            self.now += step_s
            for _ in range(4):
                await asyncio.sleep(0)


@pytest.fixture
async def clock(monkeypatch):
    clock = Clock()
    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "time", lambda: clock.now)
        patch.setattr(module, "clock", lambda: clock.now)
        yield clock


async def test_a_limit_is_never_early_and_at_most_two_ticks_late(clock):
    timeouts, lateness = Timeouts(), []
    for seconds, pause_s in (0.3, 0.01), (0, 0.005), (0.07, 2), (0.1, 0.035), (TICK_S, 1):
        due_at = clock.now + seconds
        timeouts.start(seconds, lambda due_at=due_at: lateness.append(clock.now - due_at))
        await clock.run(pause_s)
    assert len(lateness) == 5
    assert all(0 <= late <= 2 * TICK_S + 1e-9 for late in lateness)


async def test_the_time_that_the_process_was_frozen_does_not_count(clock):
    timeouts, expired = Timeouts(), asyncio.Event()
    timeouts.start(1, expired.set)
    await clock.run(60, step_s=60)
    assert not expired.is_set()
    await clock.run(1)
    assert expired.is_set()


async def test_a_limit_can_be_cancelled_by_another_of_the_same_tick(clock):
    timeouts, expired = Timeouts(), []

    def one():
        expired.append(one)
        timeouts.cancel(tick, other)

    def other():
        expired.append(other)
        timeouts.cancel(tick, one)

    tick = timeouts.start(0.1, one)
    assert timeouts.start(0.1, other) == tick
    await clock.run(1)
    assert len(expired) == 1


@pytest.mark.parametrize(
    ("work_s", "is_cancelled", "ending"),
    [(0.1, False, type(None)), (5, False, TimeoutError), (5, True, asyncio.CancelledError)],
)
async def test_a_block_ends_as_under_asyncio_timeout(clock, work_s, is_cancelled, ending):
    async def work():
        with TimeLimit(Timeouts(), 0.5):
            await asyncio.sleep(work_s)
        await asyncio.sleep(0.5)

    task = asyncio.create_task(work())
    await clock.run(0.2)
    if is_cancelled:
        task.cancel()
    await clock.run(1)
    (outcome,) = await asyncio.gather(task, return_exceptions=True)
    assert type(outcome) is ending
