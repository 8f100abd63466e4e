"""Joins one queue's `PieceScheduler` to its agent, the servers and the clock."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping

from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.queue import QueueAgent
from whittlecdn.agents.runtime.alarm import Alarm
from whittlecdn.agents.runtime.runner import Runner
from whittlecdn.agents.runtime.tasks import cancel_all, clock
from whittlecdn.delivery.gateway.download import Download
from whittlecdn.delivery.gateway.errors import QueueFullError
from whittlecdn.delivery.gateway.estimate import Estimator
from whittlecdn.delivery.gateway.origin_client import OriginClient
from whittlecdn.delivery.gateway.piece import Ending, Piece
from whittlecdn.delivery.gateway.piece_scheduler import PieceScheduler
from whittlecdn.delivery.gateway.surveyor import Surveyor
from whittlecdn.delivery.reply import Bytes
from whittlecdn.delivery.wire import FIRST_BYTES

# A small request is fetched in one piece on arrival, so it changes the counters but no bid.
# Publishing that can wait: it would take CPU from the request while its client is waiting.
_COUNTS_WAIT_S = 0.05
# A fast download fills its read-ahead and empties it hundreds of times a second. Withdrawing the
# bid each time would cost more than moving the bytes does.
_PAUSE_WAIT_S = 0.02
# New speeds rebuild the index tables, which is not worth doing for noise.
_SMALLEST_SPEED_CHANGE = 0.2


class Dispatcher:
    """Starts a fetch for each piece that the scheduler wants, and reports back how it goes."""

    def __init__(
        self, agent: QueueAgent, runner: Runner, origins: OriginClient, surveyor: Surveyor
    ) -> None:
        assert isinstance(agent.transfer, PieceScheduler)
        self.agent = agent
        self._transfer = agent.transfer
        self._runner = runner
        self._origins = origins
        self._surveyor = surveyor
        self._estimator = Estimator(agent.file_type, clock())
        self._progress: dict[Download, asyncio.Event] = {}
        self._fetches: dict[Piece, asyncio.Task[None]] = {}
        self._published_ready = self._published_length = 0
        self._publish_at = self._paused_at = NEVER
        self._alarm = Alarm(self._step)
        self._transfer.on_regrant = lambda: self._alarm.ring_by(clock())
        self.revise()

    def revise(self) -> None:
        """Follow the agent's file type. Call it whenever the agent has been revised."""
        agent = self.agent
        self.servers = agent.file_type.servers
        self._speeds = self._measured_speeds()
        agent.follow_speeds(self._speeds)
        self._estimator.fill_in(agent.file_type, clock())
        self._transfer.use(self.servers, agent.granted, clock())
        links = self._origins.links
        for download in self._progress:
            kept = {s: stamp for s, stamp in download.sources.items() if s in self.servers}
            if not all(links[server].is_down for server in kept):
                download.sources = kept

    def __len__(self) -> int:
        return len(self._progress)

    @contextlib.contextmanager
    def holding(self, download: Download) -> Iterator[asyncio.Event]:
        """Keep a place in the queue for it. The event is set whenever it may be able to go on."""
        now = self._runner.catch_up()
        self._estimator.count(download.size, now)
        if not self._transfer.admit(download, now):
            self._step()
            raise QueueFullError
        progress = self._progress[download] = asyncio.Event()
        try:
            self._step()
            yield progress
        finally:
            del self._progress[download]
            self._transfer.leave(download, self._runner.catch_up())
            self._step()

    @contextlib.contextmanager
    def counting(self, request: str, path: str, size: int | None) -> Iterator[Callable[[], None]]:
        """Keep a place for a response that takes no pieces. Call the result if it completes."""
        download = Download(request, path, [range(size or 1)], {}, clock())
        # As a stalled download, it is given no turn and the queue does not bid for it.
        download.stalled = True
        with self.holding(download):
            yield download.skip_to_end

    def read_now(self, path: str, sources: Mapping[str, str], span: range) -> bytearray | None:
        """A small body that no download is ahead of, and that a server has at hand. Else None."""
        if self._transfer.ready or len(span) > FIRST_BYTES or not self.agent.live_servers:
            return None
        return self._origins.read_now(self.agent.file, path, sources, span)

    def count_served(self, request: str, size: int) -> None:
        """Count a request whose bytes are all at hand, so that it leaves as it arrives."""
        now, ledger = clock(), self._transfer.ledger
        self._estimator.count(size, now)
        if is_admitted := ledger.admit(request, size, now):
            ledger.depart(request, now, now)
        self._publish(now)
        if not is_admitted:
            raise QueueFullError

    def reschedule(self, download: Download) -> None:
        self._transfer.reschedule(download)
        self._step()

    def follow_speeds(self) -> None:
        """Have the agent bid by its servers' latest speeds."""
        speeds = self._measured_speeds()
        if not all(
            math.isclose(speed, self._speeds[server], rel_tol=_SMALLEST_SPEED_CHANGE)
            for server, speed in speeds.items()
        ):
            self._speeds = speeds
            self.agent.follow_speeds(speeds)
            self.agent.log.debug("measured", speed={s: round(v) for s, v in speeds.items()})
            self._runner.touch(self.agent)

    def answered(self, piece: Piece, waited_s: float) -> None:
        self._transfer.answered(piece, waited_s, clock())

    def received(self, piece: Piece, data: Bytes) -> None:
        is_next = piece.start + piece.received == piece.download.position
        self._transfer.received(piece, data, clock())
        if is_next:
            self._wake(piece.download)

    async def close(self) -> None:
        await cancel_all(self._fetches.values())

    def _step(self) -> None:
        now, transfer = clock(), self._transfer
        for piece in transfer.late_pieces(now):
            self._fetches.pop(piece).cancel()
        for piece in transfer.pieces(now):
            # On a busy event loop the request goes out late, which is not the server's fault.
            allowed_s, piece.due_at = piece.due_at - now, NEVER
            self._fetches[piece] = asyncio.create_task(self._fetch(piece, allowed_s))
        self._publish(now)
        self._alarm.ring_by(transfer.due_at(now))

    def _publish(self, now: float) -> None:
        """Have the agent speak: at once if its bids have changed, and otherwise soon."""
        ready, ledger = self._transfer.ready, self._transfer.ledger
        if file_type := self._estimator.revised(now):
            self.agent.reestimate(file_type)
            self.agent.log.debug("estimated", rate=file_type.arrival_rate, size=file_type.mean_size)
        if ledger.changed:
            self._publish_at = min(self._publish_at, now + _COUNTS_WAIT_S)
        has_paused = ready < self._published_ready and ledger.length == self._published_length
        self._paused_at = min(self._paused_at, now) if has_paused else NEVER
        due_at = min(self._publish_at, self._paused_at + _PAUSE_WAIT_S)
        if file_type or now >= due_at or (ready != self._published_ready and not has_paused):
            self._published_ready, self._published_length = ready, ledger.length
            self._publish_at = self._paused_at = NEVER
            self._runner.touch(self.agent)
        else:
            self._alarm.ring_by(due_at)

    async def _fetch(self, piece: Piece, allowed_s: float) -> None:
        piece.due_at = clock() + allowed_s
        ending = await self._origins.fetch(piece, self)
        del self._fetches[piece]
        self._transfer.ended(piece, ending, clock())
        if ending is Ending.CHANGED:
            self._surveyor.forget(piece.download.path)
        elif ending is Ending.UNAVAILABLE:
            self._surveyor.forget(piece.download.path, piece.server)
        if ending is not Ending.COMPLETE:
            self._wake(piece.download)
        self._step()

    def _wake(self, download: Download) -> None:
        if progress := self._progress.get(download):
            progress.set()

    def _measured_speeds(self) -> dict[str, float]:
        return {server: self._origins.links[server].estimate.speed for server in self.servers}
