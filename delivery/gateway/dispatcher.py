"""Joins one queue's `PieceScheduler` to its agent, the servers and the clock."""

import asyncio
from http import HTTPStatus

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.queue import QueueAgent
from whittlecdn.agents.runtime.alarm import Alarm
from whittlecdn.agents.runtime.runner import Runner, clock
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.estimate import Estimator
from whittlecdn.delivery.gateway.origin_client import Fetched, OriginClient
from whittlecdn.delivery.gateway.piece_scheduler import Piece, PieceScheduler

# A small request is fetched in one piece on arrival, so it changes the counters but no bid.
# Publishing that can wait: it would take CPU from the request while its client is waiting.
_COUNTS_WAIT_S = 0.05


class Dispatcher:
    """Starts a fetch for each piece that the scheduler wants, and reports back how it ended."""

    def __init__(self, agent: QueueAgent, runner: Runner, origins: OriginClient) -> None:
        assert isinstance(agent.transfer, PieceScheduler)
        self.servers = agent.file_type.servers
        self.log = agent.log
        self._agent = agent
        self._transfer = agent.transfer
        self._runner = runner
        self._origins = origins
        self._estimator = Estimator(agent.file_type, clock())
        self._progress: dict[Download, asyncio.Event] = {}
        self._fetches: set[asyncio.Task[None]] = set()
        self._published_ready, self._publish_at = 0, NEVER
        self._alarm = Alarm(self._step)
        self._transfer.on_regrant = lambda: self._alarm.ring_by(clock())

    def __len__(self) -> int:
        return len(self._progress)

    def admit(self, download: Download, progress: asyncio.Event) -> bool:
        """False if the queue is full. `progress` is set whenever a fetch for the download ends."""
        now = self._runner.catch_up()
        self._estimator.count(download.unrequested, now)
        if admitted := self._transfer.admit(download, now):
            self._progress[download] = progress
        self._step()
        return admitted

    def reschedule(self, download: Download) -> None:
        self._transfer.reschedule(download)
        self._step()

    def leave(self, download: Download) -> None:
        del self._progress[download]
        self._transfer.leave(download, self._runner.catch_up())
        self._step()

    def _step(self) -> None:
        now, transfer = clock(), self._transfer
        for piece in transfer.pieces(now):
            task = asyncio.create_task(self._fetch(piece))
            self._fetches.add(task)
            task.add_done_callback(self._fetches.discard)
        if file_type := self._estimator.revised(now):
            self._agent.reestimate(file_type)
            self.log.debug("estimated", rate=file_type.arrival_rate, size=file_type.mean_size)
        if transfer.ledger.changed:
            self._publish_at = min(self._publish_at, now + _COUNTS_WAIT_S)
        if file_type or now >= self._publish_at or transfer.ready != self._published_ready:
            self._published_ready, self._publish_at = transfer.ready, NEVER
            self._runner.touch(self._agent)
        self._alarm.ring_by(min(transfer.due_at(now), self._publish_at))

    async def _fetch(self, piece: Piece) -> None:
        outcome = await self._origins.fetch(piece)
        if isinstance(outcome, Fetched):
            self._transfer.fetched(piece, outcome.data, outcome.round_trip_s, clock())
        elif outcome is HTTPStatus.TOO_MANY_REQUESTS:
            self._transfer.refused(piece, clock())
        elif outcome is HTTPStatus.PRECONDITION_FAILED:
            self._transfer.changed(piece)
        else:
            self._transfer.failed(piece)
        if progress := self._progress.get(piece.download):
            progress.set()
        self._step()
