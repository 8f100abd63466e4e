"""Turning a descriptor into one stream of bytes, through which every file's body passes."""

import contextlib
import sys
from collections.abc import AsyncGenerator, Sequence

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.body.pooled import PooledBody
from whittlecdn.delivery.body.sources import SourceTracker
from whittlecdn.delivery.body.whole import whole_body
from whittlecdn.delivery.contract.errors import DeliveryError, VersionLostError
from whittlecdn.delivery.contract.reply import Bytes
from whittlecdn.delivery.contract.wire import FIRST_BYTES
from whittlecdn.delivery.resolve.resolution import Descriptor
from whittlecdn.delivery.transfer.dispatcher import Dispatcher
from whittlecdn.delivery.transfer.download import Download


async def open_body(
    descriptor: Descriptor, spans: Sequence[range], queue: Dispatcher, request: str
) -> AsyncGenerator[Bytes, None]:
    """The spans' bytes in order; with no spans, all of a file of unknown length.

    They are of the descriptor's content, or it raises `DeliveryError` before the last of them.
    """
    version, resolution = descriptor.version, descriptor.resolution
    # Digests are worth their cost if they let a large body be pooled, or if the validators
    # would otherwise change with the loss of a replica.
    if version.undecided and (sum(map(len, spans)) > FIRST_BYTES or version.has_several_dates):
        resolution.compare(version)
    if len(spans) == 1 and (data := _at_hand(descriptor, spans[0], queue)):
        queue.count_served(request, len(data))
        yield data
        return
    async with contextlib.aclosing(_fetch(descriptor, spans, queue, request)) as chunks:
        async for data in chunks:
            if any(copy.stamp in resolution.lookup.refuted for copy in version.holders.values()):
                raise VersionLostError("other mirrors show that the file is wrong")
            yield data


async def _fetch(
    descriptor: Descriptor, spans: Sequence[range], queue: Dispatcher, request: str
) -> AsyncGenerator[Bytes, None]:
    """In pieces from all the sources, and whatever that leaves from one whole response."""
    path, version, holders = descriptor.path, descriptor.version, descriptor.version.holders
    # A body of unknown length counts in the queue as one byte.
    download = Download(request, path, spans or [range(1)], version.sources, clock())
    download.preload(descriptor.first_bytes, clock())
    # A stalled download is given no turn, and the queue does not bid for it.
    download.stalled = not descriptor.is_seekable
    with queue.holding(download) as progress:
        if descriptor.is_seekable:
            sources = SourceTracker(download, descriptor, queue)
            pooled = PooledBody(download, sources, queue).chunks(progress)
            try:
                async with contextlib.aclosing(pooled):
                    async for data in pooled:
                        yield data
                return
            except DeliveryError as error:
                # With nothing sent yet, the response had better start over.
                is_early = isinstance(error, VersionLostError) and not download.position
                if is_early or len(spans) > 1 or not (holders := sources.version.resumable):
                    raise
            download.stalled = True
            queue.reschedule(download)
        rest = spans[0][download.position :] if spans else range(sys.maxsize)
        whole = whole_body(queue.client, path, holders, version.evidence, rest)
        async with contextlib.aclosing(whole):
            async for data in whole:
                download.position += len(data)
                yield data
        download.position = download.size


def _at_hand(descriptor: Descriptor, span: range, queue: Dispatcher) -> Bytes | None:
    """The whole body, if it needs no place in the queue. That takes a fraction of the time."""
    if span.stop <= len(descriptor.first_bytes):
        return descriptor.first_bytes[span.start : span.stop]
    return queue.read_now(descriptor.path, descriptor.version.sources, span)
