"""Filling in one survey, with as few requests and as little waiting as will do.

Every directory is asked, since that costs little. Of the upstreams, only the *lead* is asked at
first: the one that should be quickest. The others are asked if its answer does not settle it.
"""

import asyncio
import math
from collections.abc import Callable, Iterable

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.gateway.origin_client import Described, OriginClient, OriginError
from whittlecdn.delivery.gateway.piece import Ending
from whittlecdn.delivery.gateway.server_link import ServerLink
from whittlecdn.delivery.gateway.survey import NoFile, Survey
from whittlecdn.delivery.gateway.validators import ValidatorRegistry
from whittlecdn.delivery.wire import FIRST_BYTES, Absence

MAX_PAUSE_WAIT_S = 10.0
"""A request waits this long for an upstream's `Retry-After`, if no other server will do."""

_GRACE_S, _UPSTREAM_GRACE_S, _LONG_GRACE_S = 0.1, 0.3, 2.0
"""How long to wait for the other servers once one has the file."""
_WAIT_FOR_DOWN_S = 0.5
_MOST_WAITING_ON_TROUBLED = 16


class Inquiry:
    """The requests for one survey. Those that it stops waiting for still add their answers."""

    def __init__(
        self,
        survey: Survey,
        origins: OriginClient,
        registry: ValidatorRegistry,
        tasks: set[asyncio.Task[None]],
    ) -> None:
        """It keeps its unfinished tasks in `tasks`."""
        self.survey = survey
        self.may_fetch = asyncio.Event()
        """Set once a download can begin, which may be before all the answers are in."""
        self.has_ended = asyncio.Event()
        self._origins = origins
        self._registry = registry
        self._tasks = tasks
        self._asked: dict[asyncio.Task[None], ServerLink] = {}
        self._grace_s = _UPSTREAM_GRACE_S if survey.has_upstreams else _GRACE_S
        self._lead: ServerLink | None = None
        """While it is being waited for."""

    def begin(
        self, with_bytes: bool, on_long_wait: Callable[[], None], on_end: Callable[[], None]
    ) -> None:
        """`on_long_wait` is called if only slow or failing servers are left to wait for."""
        self._with_bytes, self._on_long_wait, self._on_end = with_bytes, on_long_wait, on_end
        self._leads: list[ServerLink] = []
        for link in self.survey.links:
            if link.is_upstream and not link.is_down:
                self._leads.append(link)
            # Asking an upstream that is down is how it is found to be back.
            elif _is_due(link):
                self._ask([link])
        if len(self._leads) > 1:
            self._leads.sort(key=_preference)
        if self._leads:
            self._ask_next_lead()
        else:
            self._go_on()

    async def complete(self) -> None:
        """Ask the servers that an earlier inquiry got no good answer from."""
        survey = self.survey
        unsure = (each for each in survey.links if each.is_down or each.name not in survey.copies)
        self._ask(link for link in unsure if link.name not in survey.absences and _is_due(link))
        await self._until(None, self._pending(), self._grace_s)

    def _ask_next_lead(self) -> None:
        self._lead = lead = self._leads.pop(0)
        self._ask([lead], self._with_bytes)
        patience_s = _UPSTREAM_GRACE_S + 3 * _expected_s(lead)
        self._lead_tick = self._origins.timeouts.start(patience_s, self._after_lead)

    def _after_lead(self) -> None:
        """It has answered, failed, or taken too long."""
        survey, lead, self._lead = self.survey, self._lead, None
        assert lead is not None
        self._origins.timeouts.cancel(self._lead_tick, self._after_lead)
        if self._leads and (lead.is_down or lead.name in survey.faults):
            self._ask_next_lead()
            return
        copy = survey.copies.get(lead.name)
        is_current = copy and clock() >= lead.behind_until and not self._may_be_stale()
        if not (is_current and survey.is_small):
            self._ask(filter(_is_due, self._unanswered()))
            if copy and is_current and not copy.why_unpoolable(survey.evidence):
                self.may_fetch.set()
        self._go_on()

    def _go_on(self) -> None:
        if self.survey.copies and not self.survey.asking:
            self._end()
        else:
            task = asyncio.create_task(self._hear_the_others())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(lambda _: self._end())

    def _end(self) -> None:
        self._on_end()
        self.may_fetch.set()
        self.has_ended.set()

    async def _hear_the_others(self) -> None:
        await self._until(self._has_answer, self._pending(lambda link: not link.is_down))
        await self._until(
            self._has_copy, self._pending(lambda link: not link.is_down), self._grace_s
        )
        if not self._has_copy():
            self._on_long_wait()
            await self._search_on(self._with_bytes and len(self.survey.links) == 1)
        if self._has_copy():
            await self._wait_for_the_rest()
        self._note_laggards()

    async def _search_on(self, with_bytes: bool) -> None:
        """No server has the file so far, so even those in trouble are worth asking."""
        survey, give_up_at = self.survey, clock() + MAX_PAUSE_WAIT_S
        while True:
            self._note_laggards()
            self._ask(filter(_may_be_pressed, self._unanswered()), with_bytes)
            up = self._pending(lambda link: not link.is_down)
            await self._until(self._has_copy, up, _LONG_GRACE_S)
            # This waits for what it asks, so it cannot pile requests up on a server that is busy.
            if not self._is_decided():
                self._ask(filter(_is_answering, self._unanswered()), with_bytes)
            await self._until(self._is_decided, self._pending(lambda link: not link.is_down))
            down_s = _WAIT_FOR_DOWN_S if survey.absences else None
            await self._until(self._has_copy, self._pending(lambda link: link.is_down), down_s)
            pauses = (link.paused_until for link in survey.links if link.paused_until > clock())
            resume_at = min(pauses, default=math.inf)
            if self._is_decided() or resume_at > give_up_at:
                return
            await asyncio.sleep(resume_at - clock())
            # If others lack the file, it is probably missing, and one more try is enough.
            give_up_at = -math.inf if survey.absences else give_up_at

    async def _wait_for_the_rest(self) -> None:
        prompt = self._pending(lambda link: not (link.is_down or link.is_lagging))
        await self._until(None, prompt, self._grace_s)
        # Clients must not be sent back to an older file because its successor's server is slow.
        if self._may_be_stale():
            await self._until(None, self._pending(lambda link: not link.is_down), _LONG_GRACE_S)

    def _has_copy(self) -> bool:
        return bool(self.survey.copies)

    def _has_answer(self) -> bool:
        return bool(self.survey.copies or self.survey.absences)

    def _is_decided(self) -> bool:
        """Whether there is a copy, or enough answers to tell the client that there is none."""
        survey = self.survey
        return self._has_copy() or (
            survey.no_file(self._registry.holders(survey.path)) is not NoFile.NO_ANSWER
        )

    def _may_be_stale(self) -> bool:
        """Whether some servers have yet to answer, and clients have been given a newer file."""
        is_unanimous = len(self.survey.copies) == len(self.survey.links)
        version = self.survey.newest() if not is_unanimous and self._unanswered() else None
        return version is not None and self._registry.has_newer(self.survey.path, version)

    def _unanswered(self) -> list[ServerLink]:
        return [link for link in self.survey.links if not self.survey.has_answer_of(link.name)]

    def _note_laggards(self) -> None:
        for task in self._pending():
            self._asked[task].is_lagging = True

    def _pending(
        self, is_wanted: Callable[[ServerLink], bool] = lambda _: True
    ) -> list[asyncio.Task[None]]:
        return [task for task, link in self._asked.items() if not task.done() and is_wanted(link)]

    async def _until(
        self,
        condition: Callable[[], bool] | None,
        tasks: list[asyncio.Task[None]],
        most_s: float | None = None,
    ) -> None:
        """Wait for the condition, the end of all those requests, or that time."""
        deadline = None if most_s is None else clock() + most_s
        when = asyncio.FIRST_COMPLETED if condition else asyncio.ALL_COMPLETED
        while (pending := [t for t in tasks if not t.done()]) and not (condition and condition()):
            left_s = None if deadline is None else deadline - clock()
            if left_s is not None and left_s <= 0:
                return
            await asyncio.wait(pending, timeout=left_s, return_when=when)

    def _ask(self, links: Iterable[ServerLink], with_bytes: bool = False) -> None:
        for link in links:
            if link.name not in self.survey.asking:
                self.survey.asking.add(link.name)
                link.surveys_in_flight += 1
                task = asyncio.create_task(self._describe(link, with_bytes))
                self._tasks.add(task)
                self._asked[task] = link

    async def _describe(self, link: ServerLink, with_bytes: bool) -> None:
        survey, asked_at = self.survey, clock()
        try:
            answer = await self._origins.describe(link, survey.path, with_bytes=with_bytes)
        except OriginError as error:
            if error.ending is Ending.UNAVAILABLE:
                survey.faults[link.name] = str(error)
        else:
            link.is_lagging = clock() - asked_at > self._grace_s and not with_bytes
            self._record(link, answer)
        finally:
            survey.asking.discard(link.name)
            link.surveys_in_flight -= 1
            self._tasks.discard(asyncio.current_task())
        if link is self._lead:
            self._after_lead()

    def _record(self, link: ServerLink, answer: Described | Absence) -> None:
        survey = self.survey
        survey.forget(link.name)
        if isinstance(answer, Described):
            copy, first_bytes = answer
            if len(first_bytes) != copy.size and (why := copy.why_unpoolable(survey.evidence)):
                link.on_unpooled(survey.path, why, clock())
            survey.add(link.name, copy, first_bytes)
        else:
            survey.absences[link.name] = answer


def _is_due(link: ServerLink) -> bool:
    """A server in trouble gets one request at a time, so that they do not pile up on it."""
    if link.is_down and clock() < max(link.paused_until, link.avoided_until):
        return False
    return not (link.surveys_in_flight and (link.is_down or link.is_lagging))


def _may_be_pressed(link: ServerLink) -> bool:
    return clock() >= link.paused_until and link.surveys_in_flight < _MOST_WAITING_ON_TROUBLED


def _is_answering(link: ServerLink) -> bool:
    is_available = not link.is_down and clock() >= link.paused_until
    return is_available and clock() - link.estimate.heard_at < _LONG_GRACE_S


def _expected_s(link: ServerLink) -> float:
    """How long an upstream should take over a small file, behind those that it is fetching."""
    estimate, rounds = link.estimate, 1 + link.surveys_in_flight / link.server.connections
    return rounds * (estimate.round_trip_s + FIRST_BYTES / 4 / estimate.speed)


def _preference(link: ServerLink) -> tuple[bool, bool, float]:
    now = clock()
    return link.is_lagging or now < link.avoided_until, now < link.behind_until, _expected_s(link)
