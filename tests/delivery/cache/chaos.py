"""Deterministic simulation: a seed chooses a small cache, its clients, and what goes wrong.

python -m tests.delivery.cache.chaos FIRST [LAST]    # replays a seed, or runs a range of them

One or two gateways share the cache. Files are evicted, purged and replaced while they are read,
the disk fills up or fails, and some mirrors have rotten copies of the files that have digests. Each
life of the gateways ends in a kill or a power cut, and the next starts from what that left. Then:

1. Every byte that a client gets is of the one version that its ETag stands for. Of a file that has
   rotten copies, that holds only for a whole download that completes.
2. No request hangs, and none fails unless its file was replaced or has rotten copies.
3. A request gets no version that was replaced more than its lifetime ago.
4. No sound mirror is called corrupt.
5. Once the faults stop, every file is served and can be kept again.
6. No file stays open and no task runs on, and the files on disk fit in the cache's size,
   unless a power cut has lost the index's count of them.
"""

import asyncio
import contextlib
import errno
import math
import shutil
import sys
import tempfile
from collections import Counter
from email.utils import parsedate_to_datetime
from pathlib import Path
from random import Random
from unittest import mock

from tests.delivery.cache.support import (
    BLOCK,
    PAGE,
    Disk,
    block_files,
    bytes_on_disk,
    file_of,
    overwrite,
    parts_of,
    purge,
    put,
    ranged,
    rotten,
    sha256,
    site,
    status_of,
    with_digest,
)
from tests.delivery.chaos import FAULTS, log_uniform
from tests.delivery.virtual_site import VirtualMirror, now
from tests.support.virtual_time import run_in_virtual_time
from whittlecdn.delivery.servers.link import Difference
from whittlecdn.scheduling.errors import InputError

STORM_S, HANG_S = 4.0, 60.0
SHARING_S = 1.5
"""A request may share a lookup or a piece that a mirror began to answer this long before."""


class History:
    """The versions of one path."""

    def __init__(self, rng, number):
        self.rng, self.path, self.seed = rng, f"/{number}", 100 * number
        self.lifetime_s = rng.choice([0, 0, 2, 30])
        self.digest = rng.choice([None, None, "header", "checksum"])
        self.is_rotten = False
        self.versions, self.replaced_at, self.etags = {}, {}, {}
        """By their dates, except the last, which gives the dates."""
        self.file = self._next(self._random_size())

    def replace(self):
        self.replaced_at[self.file.date] = now()
        self.file = self._next(self.rng.choice([len(self.file.content), self._random_size()]))

    def _random_size(self):
        rng = self.rng
        edge = rng.choice([0, 1, BLOCK, BLOCK + 1, 3 * BLOCK])
        return rng.choice([edge, rng.randrange(BLOCK), *[rng.randrange(BLOCK, 8 * BLOCK)] * 4])

    def _next(self, size):
        self.seed += 1
        headers = {"Cache-Control": f"max-age={self.lifetime_s}"} if self.lifetime_s else None
        file = file_of(size, self.seed, headers)
        self.versions[file.date] = file.content
        return with_digest(file) if self.digest == "header" else file


class Chaos:
    def __init__(self, seed, home):
        self.rng = rng = Random(seed)
        self.home, self.disk, self.outcomes = home, Disk(), Counter()
        self.has_lost_counts = False
        self.histories = [History(rng, number) for number in range(rng.randint(2, 6))]
        self.capacity = int(log_uniform(rng, 3 * BLOCK, 24 * BLOCK))
        self.mirrors = [
            VirtualMirror(name, {}, log_uniform(rng, 0.002, 0.1), log_uniform(rng, 1e6, 2e7))
            for name in "abc"[: rng.choice([1, 2, 3, 3, 3])]
        ]
        if rng.random() < 0.15:
            rng.choice(self.mirrors).fault = FAULTS["ignores Range"](rng)
        self.rotten = rng.sample(self.mirrors, rng.randrange(len(self.mirrors)))
        for history in self.histories:
            self._publish(history)
        self.checksums = {
            it.path: sha256(it.file) for it in self.histories if it.digest == "checksum"
        }

    async def run(self):
        rng, state = self.rng, self.home / "0"
        with (
            self.disk.mounted(),
            mock.patch("secrets.token_hex", lambda size: rng.randbytes(size).hex()),
            mock.patch.object(asyncio.get_running_loop(), "run_in_executor", self._in_thread),
        ):
            for life in range(rng.randint(0, 2)):
                async with self._gateways(state):
                    state = await self._live_and_die(state, self.home / str(life + 1))
            async with self._gateways(state):
                await asyncio.gather(*self._storm(state))
                await self._check_recovery(state)
        assert not self.disk.open_files, "a file is left open"

    @contextlib.asynccontextmanager
    async def _gateways(self, state):
        options = {"state_dir": state, "checksums": self.checksums, "cache_size": self.capacity}
        async with contextlib.AsyncExitStack() as stack:
            self.sites = [
                await stack.enter_async_context(site(self.mirrors, **options))
                for _ in range(self.rng.choice([1, 1, 1, 2]))
            ]
            self.tasks_at_rest = asyncio.all_tasks()
            yield
            for line in (line for each in self.sites for line in each.logged("replicas differ")):
                is_sound = line["server"] not in [mirror.name for mirror in self.rotten]
                assert not (is_sound and line["why"] == Difference.CORRUPT), "blamed a sound mirror"

    def _in_thread(self, _executor, job, *arguments):
        """A job takes a while, and runs to its end even if no one waits for it."""

        async def run():
            await asyncio.sleep(self.rng.choice([0, 0.001, 0.02]))
            return job(*arguments)

        (task := asyncio.create_task(run())).add_done_callback(_ignore_result)
        return asyncio.shield(task)

    # What goes wrong

    def _storm(self, state):
        rng = self.rng

        async def later(at_s, job, *arguments):
            await asyncio.sleep(at_s)
            if asyncio.iscoroutine(result := job(*arguments)):
                await result

        events = []
        for _ in range(rng.randint(3, 7)):
            at_s, history = rng.uniform(0, STORM_S), rng.choice(self.histories)
            # Together, so that they meet in one fill.
            jobs = [self._request] * rng.choice([1, 2, 5])
            jobs += rng.choices(
                [self._replace, lambda it: self._purge(state, it), self._break_disk],
                k=rng.choice([0, 0, 1]),
            )
            events += [later(at_s + log_uniform(rng, 0.001, 0.6), job, history) for job in jobs]
        return [asyncio.create_task(event) for event in events]

    def _publish(self, history):
        put(self.mirrors, history.path, file := history.file)
        if history.digest and file.content and self.rng.random() < 0.7:
            for mirror in self.rotten:
                start = self.rng.randrange(len(file.content))
                mirror.files[history.path] = rotten(file, self.rng.choice([9999, 10**9]), start)
                history.is_rotten = True

    def _replace(self, history):
        if history.digest != "checksum":
            history.replace()
            self._publish(history)

    def _purge(self, state, history):
        with contextlib.suppress(InputError):
            purge(state, self.rng.choice(["*", history.path]))

    def _break_disk(self, _):
        rng, disk = self.rng, self.disk
        disk.error = rng.choice([errno.ENOSPC, errno.EIO, errno.EROFS])
        if rng.random() < 0.5:
            disk.fill_up_after(rng.randrange(4 * BLOCK))
        else:
            disk.accepts = lambda size: rng.choices([size, rng.randint(1, size), 0], [8, 3, 1])[0]

    async def _live_and_die(self, state, left):
        """A copy of the directory is what a kill at that moment would leave."""
        rng, tasks, earlier = self.rng, self._storm(state), self.home / f"before-{left.name}"
        for copy in earlier, left:
            await asyncio.sleep(rng.uniform(0, STORM_S * 0.7))
            shutil.copytree(state, copy, ignore=shutil.ignore_patterns("*-shm"))
        for task in tasks:
            task.cancel()
        for task in tasks:
            with contextlib.suppress(asyncio.CancelledError):
                await task
        self.disk.mend()
        await asyncio.sleep(5)  # Or its timers would fire after it has been closed.
        if rng.random() < 0.6:
            self._cut_power(earlier, left)
        for file in block_files(left):
            _make_sparse(file)
        return left

    def _cut_power(self, earlier, left):
        """The index may lose its latest changes, and any file its pages or its end."""
        rng = self.rng
        if rng.random() < 0.3:
            self.has_lost_counts = True
            for file in left.glob("files-1/index*"):
                file.unlink()
            for file in earlier.glob("files-1/index*"):
                shutil.copy(file, left / "files-1")
        for file in block_files(left):
            size, fate = file.stat().st_size, rng.random()
            if fate < 0.1:
                file.unlink()
            elif fate < 0.2:
                file.write_bytes(file.read_bytes()[: rng.randint(0, size)])
            elif size:
                for start in rng.choices(range(0, size, PAGE), k=rng.choice([0, 1, 4])):
                    overwrite(file, start, bytes(min(PAGE, size - start)))

    # Clients

    async def _request(self, history):
        rng, size, headers = self.rng, len(history.file.content), {}
        if size > 9 and rng.random() < 0.4:
            ends = sorted(rng.sample(range(size), rng.choice([2, 2, 6])))
            headers = ranged(*map(range, ends[::2], ends[1::2]))
        if rng.random() < 0.1:
            headers["Cache-Control"] = "no-cache"
        rate = rng.choice([math.inf, math.inf, log_uniform(rng, 2e5, 5e6)])
        most = rng.randint(0, size) if rng.random() < 0.2 else None
        began_at, got = now(), await self._get(history, headers, rate=rate, most=most)
        has_left = most is not None and len(got.received) >= most
        is_served = got.status in {200, 206} and (got.body is not None or has_left)
        since = began_at - history.lifetime_s - SHARING_S
        has_changed = any(at > since for at in history.replaced_at.values())
        what = f"{history.path} {headers}: {got.status} {got.headers.get('Cache-Status')}"
        assert is_served or history.is_rotten or has_changed, f"failed: {what}"
        self.outcomes[status_of(got) if is_served else "failed"] += 1

    async def _get(self, history, headers, **manner):
        began_at, request = now(), self.rng.choice(self.sites).get(history.path, headers, **manner)
        try:
            got = await asyncio.wait_for(request, HANG_S)
        except TimeoutError:
            raise AssertionError(f"hangs: {history.path} {headers}") from None
        what = f"{history.path} {headers}: {got.status} {got.headers.get('Cache-Status')}"
        assert got.status in {200, 206, 416, 502, 503}, f"failed: {what}"
        if got.status not in {200, 206}:
            return got
        if "Last-Modified" not in got.headers:  # It changed so often that nothing is promised.
            assert got.body in {None, *history.versions.values()}, f"wrong bytes: {what}"
            return got
        date = int(parsedate_to_datetime(got.headers["Last-Modified"]).timestamp())
        content = history.versions[date]
        first = history.versions[history.etags.setdefault(got.headers["ETag"], date)]
        assert first == content, f"one ETag for two contents: {what}"
        if got.status == 200 and got.body is not None:
            assert got.body == content, f"wrong bytes: {what}"
        for start, data in () if history.is_rotten else parts_of(got):
            assert content[start : start + len(data)] == data, f"wrong bytes: {what}"
        lifetime_s = 0 if "Cache-Control" in headers else history.lifetime_s
        dates = [each for each, version in history.versions.items() if version == content]
        late_s = began_at - history.replaced_at.get(max(dates), math.inf) - lifetime_s
        assert late_s < SHARING_S, f"out of date by {late_s:.1f} s: {what}"
        return got

    async def _check_recovery(self, state):
        self.disk.mend()
        for history in self.histories:
            put(self.mirrors, history.path, history.file)
        await asyncio.sleep(35)
        for history in self.histories:
            # Rotten blocks that ranges have left in the cache are found by one more download.
            for _ in range(len(self.sites) if history.is_rotten else 0):
                await self._get(history, {})
            got = await self._get(history, {})
            assert got.body == history.file.content, f"no recovery: {history.path} {got.status}"
        self.sites[1:], small = [], History(self.rng, 99)
        put(self.mirrors, small.path, small._next(1000))
        statuses = [status_of(await self._get(small, {})) for _ in range(2)]
        assert "hit" in statuses[1], f"nothing is kept any more: {statuses}"

        await asyncio.sleep(5)
        for task in asyncio.all_tasks() - self.tasks_at_rest:
            name = task.get_coro().__qualname__
            assert name.startswith(_MAY_IDLE), f"a task runs on: {name}"
        directory = self.sites[0].gateway.store.directory
        for folder in {file.parent.name for file in block_files(state)}:
            directory.sync([], folder)  # Sooner than the five minutes that the sweep takes.
        excess = bytes_on_disk(state) - self.capacity
        assert excess <= 0 or self.has_lost_counts, f"{excess} bytes on disk beyond the size"


_MAY_IDLE = "RequestHandler.start", "VirtualMirror.serve", "Chaos._in_thread"
"""Connections that are kept alive, and the sweep."""


def _ignore_result(task):
    if not task.cancelled():
        task.exception()


def _make_sparse(file):
    """Copying it has filled its holes."""
    content = file.read_bytes()
    with file.open("wb") as opened:
        for start in range(0, len(content), PAGE):
            if (page := content[start : start + PAGE]) != bytes(len(page)):
                opened.seek(start)
                opened.write(page)
        opened.truncate(len(content))


def run_seed(seed):
    with tempfile.TemporaryDirectory() as home:
        chaos = Chaos(seed, Path(home))
        try:
            run_in_virtual_time(chaos.run())
        except Exception as error:
            error.add_note(f"replay with: python -m tests.delivery.cache.chaos {seed}")
            raise
    return chaos


if __name__ == "__main__":
    seeds, totals = range(int(sys.argv[1]), int(sys.argv[-1]) + 1), Counter()
    for seed in seeds:
        totals += run_seed(seed).outcomes
    print(f"{len(seeds)} seeds passed: {dict(totals)}")
