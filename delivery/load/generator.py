"""Load as real HTTP requests. It needs no broker, so it can measure any web server.

It is open-loop, like the modelled load. The cost is integrated here, over requests unanswered.
"""

import asyncio
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from http import HTTPStatus

import aiohttp
from yarl import URL

from whittlecdn.agents.defaults import LogLevel
from whittlecdn.agents.load import Plan
from whittlecdn.agents.load.tally import FileTally, LiveResult, batch_of, measures
from whittlecdn.agents.log_names import request_id
from whittlecdn.agents.queue.ledger import Ledger
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.connections import raise_open_file_limit
from whittlecdn.agents.runtime.log_output import make_log
from whittlecdn.agents.runtime.process import new_incarnation
from whittlecdn.agents.runtime.tasks import clock, first_of
from whittlecdn.delivery.contract import wire
from whittlecdn.delivery.http.session import client_session
from whittlecdn.delivery.load.targets import Target
from whittlecdn.delivery.origin.rate_limiter import TokenBucket
from whittlecdn.protocol.messages import Reading
from whittlecdn.scheduling.errors import InputError

MAX_CONNECTIONS = 20_000
_FIRST_CONTACT_S = 5.0
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=30, sock_read=60)
_PROGRESS_INTERVAL_S = 0.2
_WORRYING_LATENESS = 0.1
"""As a fraction of the mean time."""
_SENDER = "load"


class HttpLoadGenerator:
    """Sends each request when it is due, and measures as the modelled load generator does."""

    def __init__(self, cluster: Cluster, plan: Plan, url: str) -> None:
        assert cluster.speedup is not None
        self._speedup = cluster.speedup
        self._log = cluster.log.bind(agent=_SENDER)
        self._plan, self._url, self._scenario = plan, url, cluster.scenario
        self._recorder = plan.recorder(cluster.scenario)
        self._policy = "unknown"
        self._started_at = self._ended_at = clock()
        self._tallies = {name: FileTally() for name in cluster.scenario.files}
        self._incarnation = new_incarnation()
        # These ledgers only integrate the cost. Their events are a queue's, and would mislead here.
        silent = make_log(LogLevel.ERROR)
        self._ledgers = {
            name: Ledger(file.cost, sys.maxsize, self._speedup, silent, self._started_at)
            for name, file in cluster.scenario.files.items()
        }
        self._requests: set[asyncio.Task[None]] = set()
        self._faults: Counter[str] = Counter()
        self._lateness = 0.0
        self._is_open = self._is_closed = self._is_drained = False

    async def run(
        self, targets: Iterable[Target], stop: asyncio.Event, on_progress: Callable[[float], None]
    ) -> LiveResult:
        async def report_progress() -> None:
            while True:
                on_progress(self._time_at(clock()) / self._plan.window.duration)
                await asyncio.sleep(_PROGRESS_INTERVAL_S)

        raise_open_file_limit()
        async with client_session() as session:
            await first_of(self._send_all(session, targets), stop.wait(), report_progress())
            self._close()
            result = self._result()
            for request in self._requests:
                request.cancel()
            await asyncio.gather(*self._requests, return_exceptions=True)
        return result

    async def _send_all(self, session: aiohttp.ClientSession, targets: Iterable[Target]) -> None:
        await self._make_contact(session)
        self._started_at = clock()
        self._log.info("started sending", seed=self._plan.seed, policy=self._policy, url=self._url)
        for number, target in enumerate(targets):
            await self._sleep_until(target.time)
            self._tallies[target.file].sent += 1
            if self._recorder:
                self._recorder.sent(target.file, target.most_bytes or math.nan, target.time)
            if len(self._requests) < MAX_CONNECTIONS:
                request = asyncio.create_task(self._request(session, number, target))
                self._requests.add(request)
                request.add_done_callback(self._requests.discard)
            else:
                self._fail(number, target, f"not sent, as {MAX_CONNECTIONS:,} were unanswered")
        await self._sleep_until(self._plan.window.duration)
        self._close()
        if self._requests:
            await asyncio.wait(self._requests)
        self._is_drained = True
        if self._plan.window.to_the_end:
            for file, tally in self._tallies.items():
                tally.drained = self._reading(file)

    async def _make_contact(self, session: aiohttp.ClientSession) -> None:
        give_up_at = clock() + _FIRST_CONTACT_S
        while True:
            try:
                async with session.head(f"{self._url}/", timeout=_TIMEOUT) as response:
                    self._policy = response.headers.get(wire.POLICY, self._policy)
                    return
            except (aiohttp.ClientError, OSError) as error:
                if clock() > give_up_at:
                    raise InputError(f"nothing answers at {self._url}: {error}") from None
            await asyncio.sleep(0.1)

    async def _sleep_until(self, time: float) -> None:
        """Wait for that scenario time, taking the opening readings if the warm-up ends first."""
        warmup = self._plan.window.warmup
        if not self._is_open and warmup <= time:
            await asyncio.sleep((warmup - self._time_at(clock())) / self._speedup)
            self._is_open = True
            for file, tally in self._tallies.items():
                tally.opening = self._reading(file)
        await asyncio.sleep((time - self._time_at(clock())) / self._speedup)

    def _close(self) -> None:
        if not self._is_closed:
            self._is_closed, self._ended_at = True, clock()
            for file, tally in self._tallies.items():
                tally.closing = self._reading(file)

    def _reading(self, file: str) -> tuple[str, Reading]:
        ledger, now = self._ledgers[file], clock()
        cost, seconds = ledger.cost(now), ledger.clock(now)
        return _SENDER, Reading(to=_SENDER, file=file, mark=0, cost=cost, clock=seconds)

    def _time_at(self, now: float) -> float:
        return (now - self._started_at) * self._speedup

    async def _request(self, session: aiohttp.ClientSession, number: int, target: Target) -> None:
        ledger, tally = self._ledgers[target.file], self._tallies[target.file]
        self._lateness += self._time_at(clock()) - target.time
        request = request_id(self._incarnation, number)
        self._log.debug("sent", request=request, file=target.file, path=target.path)
        ledger.admit(request, target.most_bytes or 0, clock())
        status, size = await self._download(session, target, request)
        ledger.abandon(request, clock())
        time = self._time_at(clock()) - target.time
        self._log.debug("answered", request=request, file=target.file, status=status, took=time)
        if status in {HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT}:
            tally.done += 1
            if self._recorder:
                self._recorder.done(number, time, size)
            if target.time >= self._plan.window.warmup:
                batch = batch_of(target.time, self._plan.window, self._scenario)
                tally.times[batch].add(time)
        elif status == HTTPStatus.SERVICE_UNAVAILABLE:
            self._count_refused(number, target)
        else:
            self._fail(number, target, f"answered with status {status}" if status else "broken off")

    async def _download(
        self, session: aiohttp.ClientSession, target: Target, request: str
    ) -> tuple[int | None, int]:
        """The status, unless the download broke off, and the bytes of the body."""
        headers = {"User-Agent": "whittlecdn load", wire.REQUEST_ID: request}
        if target.most_bytes:
            headers["Range"] = f"bytes=0-{target.most_bytes - 1}"
        url = URL(self._url + wire.encode_path("/" + target.path.lstrip("/")), encoded=True)
        try:
            async with session.get(
                url, headers=headers, allow_redirects=False, timeout=_TIMEOUT
            ) as response:
                await _read(response.content, self._scenario.files[target.file].client_rate)
                return response.status, response.content.total_bytes
        except (aiohttp.ClientError, OSError):
            return None, 0

    def _count_refused(self, number: int, target: Target) -> None:
        self._tallies[target.file].refused += 1
        if self._recorder:
            self._recorder.refused(number)

    def _fail(self, number: int, target: Target, fault: str) -> None:
        self._count_refused(number, target)
        self._faults[fault] += 1
        if self._faults[fault] == 1:
            self._log.warning("a request failed", path=target.path, why=fault)

    def _result(self) -> LiveResult:
        total, window = measures(self._tallies.values()), self._plan.window
        lateness = self._lateness / total.requests_sent if total.requests_sent else None
        warnings = [
            f"Counted as refused: {count:,} requests {fault}."
            for fault, count in self._faults.items()
        ]
        if lateness and total.mean_time and lateness > _WORRYING_LATENESS * total.mean_time:
            warnings.append(
                f"Requests left {1000 * lateness / self._speedup:.3g} ms late on average, "
                "which counts in their times."
            )
        if not self._is_drained:
            warnings.append(f"Stopped early, with {len(self._requests):,} requests unanswered.")
        all_failed = self._faults and not total.requests_done
        warmup = window.warmup if self._is_open else 0
        return LiveResult(
            **dict(total),
            policy=self._policy,
            seed=self._plan.seed,
            duration=min(window.duration, self._time_at(self._ended_at)),
            warmup=warmup,
            warnings=warnings,
            files={file: measures([tally]) for file, tally in self._tallies.items()},
            speedup=self._speedup,
            delay=lateness,
            interrupted=not self._is_drained,
            failure=f"no request to {self._url} succeeded" if all_failed else None,
            records=self._recorder.records(warmup) if self._recorder else None,
        )


async def _read(body: aiohttp.StreamReader, client_rate: float | None) -> None:
    """Discard a body, no faster than a link of that rate would carry it."""
    if client_rate is None:
        async for _ in body.iter_any():
            pass
        return
    link = TokenBucket(burst_s=wire.PIECE_S)
    async for data in body.iter_chunked(wire.piece_bytes(client_rate)):
        link.take(len(data) / client_rate, clock())
        await asyncio.sleep(link.available_at(0) - clock())
