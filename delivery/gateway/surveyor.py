"""A process's surveys: it limits those in progress, shares them among clients, and caches them."""

import asyncio
import functools
import operator
from collections.abc import Sequence
from dataclasses import replace

from cachetools import LRUCache

from whittlecdn.agents.runtime.tasks import cancel_all, clock
from whittlecdn.delivery.gateway.inquiry import Inquiry
from whittlecdn.delivery.gateway.origin_client import OriginClient
from whittlecdn.delivery.gateway.survey import Survey
from whittlecdn.delivery.gateway.validators import ValidatorRegistry
from whittlecdn.delivery.versions import Evidence
from whittlecdn.scheduling.routing import Router

SURVEY_LIFE_S, UPSTREAM_SURVEY_LIFE_S = 1.0, 30.0

_IS_UPSTREAM = operator.attrgetter("is_upstream")
_MOST_SURVEYS = 10_000
_MOST_SURVEYS_AT_ONCE = 64


class Surveyor:
    """A survey runs in tasks of its own, since the client that began it may hang up."""

    def __init__(self, origins: OriginClient, registry: ValidatorRegistry) -> None:
        self._origins = origins
        self._registry = registry
        self._unchanging: Router | None = None
        self._cached = LRUCache[str, Survey](_MOST_SURVEYS)
        self._running: dict[str, Inquiry] = {}
        self._holding_slots: set[str] = set()
        self._slots = asyncio.Semaphore(_MOST_SURVEYS_AT_ONCE)
        self._tasks: set[asyncio.Task[None]] = set()

    def start_over(self, unchanging: Sequence[str]) -> None:
        """For a new scenario, whose `pool_by_length` has these patterns."""
        self._unchanging = Router({"unchanging": unchanging}) if unchanging else None
        self._cached.clear()

    def cached(self, path: str) -> Survey | None:
        survey = self._cached.get(path)
        if survey is None:
            return None
        life_s = UPSTREAM_SURVEY_LIFE_S if survey.has_upstreams else SURVEY_LIFE_S
        return survey if clock() < survey.taken_at + life_s else None

    async def survey(self, path: str, servers: Sequence[str]) -> Survey:
        """A new one, or the one in progress: many clients of one path then share its requests."""
        inquiry = await self._begin(path, servers, with_bytes=False)
        await inquiry.has_ended.wait()
        return inquiry.survey

    async def survey_for_download(self, path: str, servers: Sequence[str]) -> Survey:
        """With the file's first bytes. It may still be running, and yet find a newer file."""
        inquiry = await self._begin(path, servers, with_bytes=True)
        await inquiry.may_fetch.wait()
        return inquiry.survey

    def is_running(self, survey: Survey) -> bool:
        return survey.path in self._running and self._running[survey.path].survey is survey

    async def wait_for(self, survey: Survey) -> None:
        if self.is_running(survey):
            await self._running[survey.path].has_ended.wait()

    async def complete(self, survey: Survey) -> None:
        await self._inquiry(survey).complete()

    def forget(self, path: str, server: str | None = None) -> None:
        """What all servers said of the path, or what one did."""
        if server is None:
            self._cached.pop(path, None)
        elif survey := self._cached.get(path):
            survey.forget(server)

    async def close(self) -> None:
        await cancel_all(self._tasks)

    async def _begin(self, path: str, servers: Sequence[str], with_bytes: bool) -> Inquiry:
        if path not in self._running:
            # The client's own task waits for the slot, so that the wait ends if it hangs up.
            await self._slots.acquire()
            if path in self._running:
                self._slots.release()
            else:
                self._holding_slots.add(path)
                self._running[path] = inquiry = self._inquiry(self._blank(path, servers))
                # A wait for a silent server must not keep other paths from the healthy ones.
                free_slot = functools.partial(self._free_slot, path)
                inquiry.begin(with_bytes, free_slot, functools.partial(self._conclude, path))
        return self._running[path]

    def _free_slot(self, path: str) -> None:
        if path in self._holding_slots:
            self._holding_slots.remove(path)
            self._slots.release()

    def _conclude(self, path: str) -> None:
        self._free_slot(path)
        survey = self._running.pop(path).survey
        version = survey.newest()
        if version and len(version.holders) < len(survey.links):
            for link, difference in survey.differing(version):
                link.on_differing(survey.path, difference, clock())
        # A small file costs an upstream one request either way, so it may as well be fresh.
        if version and not (survey.has_upstreams and survey.is_small):
            self._cached[survey.path] = replace(survey, first_bytes={})
        elif path in self._cached:
            del self._cached[path]

    def _blank(self, path: str, servers: Sequence[str]) -> Survey:
        links = [self._origins.links[server] for server in servers]
        evidence = Evidence.DIGEST
        if any(map(_IS_UPSTREAM, links)):
            is_unchanging = self._unchanging and self._unchanging.file_type(path)
            evidence = Evidence.LENGTH if is_unchanging else Evidence.DATE
        return Survey(path, links, evidence, clock())

    def _inquiry(self, survey: Survey) -> Inquiry:
        return Inquiry(survey, self._origins, self._registry, self._tasks)
