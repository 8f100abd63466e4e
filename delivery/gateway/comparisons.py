"""Having servers compute digests, for copies that look alike but are not known to be the same."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping

from whittlecdn.agents.runtime.tasks import cancel_all
from whittlecdn.delivery.gateway.origin_client import Described, OriginClient, OriginError
from whittlecdn.delivery.gateway.surveyor import Surveyor
from whittlecdn.delivery.gateway.validators import ValidatorRegistry
from whittlecdn.delivery.versions import BLAKE3, Copy, Version

MAX_COMPARISONS = 16
"""At once. A download that finds none free tries again as it goes on."""

_LONGEST_S = 3600.0
_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 0.05, 5.0

_OnDigests = Callable[[Mapping[str, Copy]], None]


class Comparisons:
    """Each outlives the download that began it, so that the path's validators cover every copy."""

    def __init__(
        self, origins: OriginClient, surveyor: Surveyor, registry: ValidatorRegistry
    ) -> None:
        self._origins = origins
        self._surveyor = surveyor
        self._registry = registry
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def begin(self, path: str, version: Version, on_digests: _OnDigests | None = None) -> None:
        """Unless the path has one in progress. `on_digests` is given the copies once compared."""
        if version.undecided and path not in self._tasks and len(self._tasks) < MAX_COMPARISONS:
            self._tasks[path] = task = asyncio.create_task(self._compare(path, version, on_digests))
            task.add_done_callback(lambda _: self._tasks.pop(path))

    async def close(self) -> None:
        await cancel_all(self._tasks.values())

    async def _compare(self, path: str, version: Version, on_digests: _OnDigests | None) -> None:
        # One server for each file, however many share it. A holder's digest is that of them all.
        copies = version.undecided | ({} if version.digests else version.holders)
        asked = {copy.stamp: server for server, copy in copies.items() if not copy.digests}
        digested = await asyncio.gather(
            *(self._digested(path, s, copies[s]) for s in asked.values())
        )
        found = {s: copy for s, copy in zip(asked.values(), digested, strict=True) if copy}
        if found:
            self._surveyor.forget(path)
            self._registry.extend(path, version.updated(copies | found))
            if on_digests:
                on_digests(copies | found)

    async def _digested(self, path: str, server: str, copy: Copy) -> Copy | None:
        """The same copy with its digest; None if it is gone."""
        link, interval_s = self._origins.links[server], _FIRST_INTERVAL_S
        with contextlib.suppress(OriginError, TimeoutError):
            async with asyncio.timeout(_LONGEST_S):
                while not link.is_down:
                    answer = await self._origins.describe(link, path, with_digest=True)
                    if not isinstance(answer, Described) or answer.copy.stamp != copy.stamp:
                        break
                    if BLAKE3 in answer.copy.digests:
                        return answer.copy
                    await asyncio.sleep(interval_s)
                    interval_s = min(1.5 * interval_s, _LONGEST_INTERVAL_S)
        return None
