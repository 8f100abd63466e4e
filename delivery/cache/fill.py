"""One fetch of consecutive missing blocks, which all the clients that want them share."""

import asyncio
import contextlib
from collections.abc import Collection

from whittlecdn.delivery.body.opener import download_of, fetch_body
from whittlecdn.delivery.cache.blocks import NotKeptError, block_end
from whittlecdn.delivery.cache.reader import Reader
from whittlecdn.delivery.cache.store import CacheEntry, CacheStore
from whittlecdn.delivery.contract.errors import DeliveryError
from whittlecdn.delivery.resolve.resolution import Descriptor


class Fill:
    """It writes to disk as fast as the mirrors send, so no client's speed holds it up."""

    def __init__(
        self, descriptor: Descriptor, span: range, first: Reader, readers: Collection[Reader]
    ) -> None:
        """`readers` are all the entry's, now and later. It tells the queue how many wait for it."""
        self.left = span
        """What it has yet to write. That stops where a block or the file does."""
        self._descriptor, self._queue, self._start = descriptor, first.request.queue, span.start
        self._download = download_of(descriptor, [span], first.request.id)
        self._download.is_continuation = first.has_begun
        self._readers, self._waiting = readers, set[Reader]()
        self._download.clients = 0
        self._error: DeliveryError | NotKeptError | None = None
        self._progress = asyncio.Event()

    async def run(self, store: CacheStore, entry: CacheEntry) -> None:
        chunks = fetch_body(self._descriptor, self._download, self._queue)
        try:
            async with contextlib.aclosing(chunks):
                async for data in chunks:
                    data = memoryview(data)[: len(self.left)]
                    store.append(entry, self.left, data)
                    self.left = self.left[len(data) :]
                    self._wake()
                    if not self.left:
                        return
                    self.recount()
        except (DeliveryError, NotKeptError) as error:
            self._error = error
        finally:
            if self.left and not self._error:  # Or its readers would start it again without end.
                self._error = NotKeptError()
            self._wake()

    async def wait(self, reader: Reader) -> None:
        """Until it has written more, or has ended. It raises if it has failed."""
        if reader.is_client:
            self._waiting.add(reader)
            self._tell_queue()
        await self._progress.wait()
        if self._error:
            raise self._error

    def recount(self) -> None:
        self._waiting = {reader for reader in self._readers if reader.is_waiting_for(self.left)}
        self._tell_queue()

    def stop_at(self, position: int) -> None:
        """Or as soon after that as it can, so that no byte which is on its way is wasted."""
        requested_until = self._start + self._download.requested_until
        stop = block_end(max(position, requested_until, self.left.start + 1))
        if stop < self.left.stop:
            self.left = range(self.left.start, stop)
            self._download.shorten(stop - self._start)
            self._queue.reschedule(self._download)

    def _tell_queue(self) -> None:
        if len(self._waiting) != self._download.clients:
            self._download.clients = len(self._waiting)
            self._queue.reschedule(self._download)

    def _wake(self) -> None:
        self._progress.set()
        self._progress.clear()
