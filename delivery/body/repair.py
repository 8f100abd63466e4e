"""After a file has failed its digest: getting a sound copy, and finding the mirrors at fault.

A digest says only that some byte was wrong. So the file is fetched again from one holder at a time,
in a *trial*, until one matches. That shows in which blocks the failed download differed, and the
other holders are asked for just those.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.body.verification import BlockSums, DigestMismatchError, feed
from whittlecdn.delivery.contract.digests import Digest
from whittlecdn.delivery.contract.errors import DeliveryError
from whittlecdn.delivery.http.sendfile import Chunk
from whittlecdn.delivery.resolve.resolution import Descriptor
from whittlecdn.delivery.servers.client import OriginClient
from whittlecdn.delivery.servers.link import OriginError

MAX_TRIALS, MAX_PROBES = 4, 8
"""For one repair: whole fetches, and the blocks that each other holder is asked for."""
MAX_WAIT_S = 20.0
SHUN_S = 86_400.0

_LEAST_REST_S, _REST_PER_TRIAL_S = 5.0, 10

Describe = Callable[[], Awaitable[Descriptor]]
OpenWhole = Callable[[Descriptor], AsyncGenerator[Chunk, None]]
"""All of a file, verified. It may keep the bytes too."""


class Repairs:
    """Those under way in one process, at most one for each path."""

    def __init__(self, client: OriginClient) -> None:
        self._client = client
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def __contains__(self, path: str) -> bool:
        return path in self._tasks

    def begin(self, path: str, describe: Describe, failed: BlockSums, fetch: OpenWhole) -> None:
        """Unless the path has one already."""

        async def repair() -> None:
            try:
                with contextlib.suppress(DeliveryError, OSError):
                    await self._repair(await describe(), failed, fetch)
            finally:
                del self._tasks[path]

        if path not in self._tasks:
            self._tasks[path] = self._client.spawn(repair())

    async def wait_for(self, path: str) -> None:
        """So that a client's retry is not given the same bytes again."""
        if path in self._tasks:
            _, unfinished = await asyncio.wait([self._tasks[path]], timeout=MAX_WAIT_S)
            if unfinished:
                raise DeliveryError("the file did not match its digest, and is being fetched again")

    async def _repair(self, descriptor: Descriptor, failed: BlockSums, fetch: OpenWhole) -> None:
        links, began_at = self._client.links, clock()
        # Not the descriptor's own holders alone, since others may have joined the download.
        version = descriptor.version.updated(descriptor.resolution.copies)
        descriptor = descriptor._replace(version=version)
        stating = {s for s, it in version.holders.items() if Digest.among(it.digests)}
        untried = sorted(version.holders, key=lambda s: (s in stating, links[s].estimate.speed))
        corrupt = []
        for _ in range(min(len(untried), MAX_TRIALS)):
            server, sums = untried.pop(), BlockSums()
            try:
                await feed(sums.update, fetch(descriptor.from_one(server)))
            except DigestMismatchError:
                corrupt.append(server)
            except DeliveryError:
                continue
            else:
                blocks = sums.differences(failed)
                blocks = blocks[:: len(blocks) // MAX_PROBES + 1]
                probes = (self._differs(descriptor, other, blocks, sums) for other in untried)
                found = zip(untried, await asyncio.gather(*probes), strict=True)
                self._shun(descriptor, corrupt + [s for s, differs in found if differs], SHUN_S)
                return
        # With no copy that matches, the digest itself may be wrong. Then only those that state it
        # are at fault, and they are left alone for long enough to bound the cost of trying again.
        rest_s = max(_LEAST_REST_S, _REST_PER_TRIAL_S * (clock() - began_at))
        # While others serve the file without it, each new try would only break a download again.
        for_s = rest_s if stating.issuperset(corrupt) else SHUN_S
        self._shun(descriptor, [server for server in corrupt if server in stating], for_s)

    async def _differs(
        self, descriptor: Descriptor, server: str, blocks: list[range], sound: BlockSums
    ) -> bool:
        link, stamp = self._client.links[server], descriptor.version.holders[server].stamp
        with contextlib.suppress(OriginError):
            for block in blocks if server in descriptor.version.sources else ():
                data = await self._client.block(link, descriptor.path, stamp, block)
                if data is not None and not sound.agrees(block, data):
                    return True
        return False

    def _shun(self, descriptor: Descriptor, servers: list[str], for_s: float) -> None:
        for server in servers:
            copy = descriptor.version.holders[server]
            self._client.links[server].on_corrupt(descriptor.path, copy, clock(), for_s)
            descriptor.resolution.forget(server)
