"""Fetching a file in one response from one server, for copies that cannot be had in pieces."""

import contextlib
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Mapping
from http import HTTPStatus
from typing import NamedTuple

from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.delivery.gateway.errors import DeliveryError, NoServerError, VersionLostError
from whittlecdn.delivery.gateway.origin_client import (
    LONG_TIMEOUT_S,
    OriginClient,
    OriginError,
    cause_of,
    described_copy,
    if_match,
)
from whittlecdn.delivery.gateway.server_link import ServerLink
from whittlecdn.delivery.reply import Bytes, CutShortError, Reply
from whittlecdn.delivery.versions import Copy

MAX_RESUMES = 3
"""Each one fetches the file from its start again."""


class Relayed(NamedTuple):
    """A response that has begun."""

    copy: Copy
    is_ranged: bool
    chunks: AsyncIterator[Bytes]


def by_preference(origins: OriginClient, servers: Iterable[str]) -> list[ServerLink]:
    """The fastest first, of those that have not lately failed."""
    links, now = map(origins.links.__getitem__, servers), clock()
    return sorted(links, key=lambda link: (max(link.avoided_until, now), -link.estimate.speed))


@contextlib.asynccontextmanager
async def relayed(
    origins: OriginClient, link: ServerLink, path: str, headers: Mapping[str, str]
) -> AsyncIterator[Relayed]:
    """It and its chunks raise `DeliveryError`."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            request = origins.request("GET", link, path, headers, LONG_TIMEOUT_S)
            reply = await stack.enter_async_context(request)
        except OriginError:
            link.back_off(clock())
            raise NoServerError from None
        if reply.status in {HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED}:
            raise VersionLostError
        try:
            copy = described_copy(reply)
        except (KeyError, ValueError):
            raise NoServerError from None
        yield Relayed(copy, reply.status != HTTPStatus.OK, _body(origins, link, path, reply))


async def with_resumption(
    chunks: AsyncIterator[Bytes],
    origins: OriginClient,
    path: str,
    span: range,
    fallbacks: Callable[[], Mapping[str, str]],
) -> AsyncGenerator[Bytes, None]:
    """The chunks of `span`, and if they break off, the rest of it from a whole response.

    `fallbacks` gives the servers to try, and the stamp that each must have.
    """
    start = span.start
    try:
        async for data in chunks:
            span = span[len(data) :]
            yield data
        return
    except DeliveryError as error:
        # With nothing sent yet, the response had better start over.
        if span.start == start and isinstance(error, VersionLostError):
            raise
        failure, holders = error, fallbacks()
    links = [link for link in by_preference(origins, holders) if not link.is_down]
    for link in itertools.islice(itertools.cycle(links), MAX_RESUMES):
        offset = 0
        with contextlib.suppress(NoServerError, VersionLostError):
            async with relayed(origins, link, path, if_match(holders[link.name])) as whole:
                async for data in whole.chunks:
                    if wanted := data[span.start - offset : span.stop - offset]:
                        span = span[len(wanted) :]
                        yield wanted
                    offset += len(data)
                    if not span:
                        break
                if offset >= span.start:
                    return
    raise failure


async def _body(
    origins: OriginClient, link: ServerLink, path: str, reply: Reply
) -> AsyncIterator[Bytes]:
    try:
        while data := await origins.read(reply, LONG_TIMEOUT_S):
            link.estimate.received += len(data)
            yield data
    except (CutShortError, OSError) as error:
        link.on_error(path, cause_of(error, has_begun=True), clock())
        link.back_off(clock())
        raise NoServerError from None
