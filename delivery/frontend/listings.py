"""A folder's listing, merged over all the servers that have a directory."""

import asyncio
import html
import json
import time
from collections.abc import AsyncGenerator, Iterable
from urllib.parse import quote

from cachetools import TTLCache
from pydantic import TypeAdapter

from whittlecdn.delivery.contract.errors import DeliveryError, NoServerError
from whittlecdn.delivery.contract.wire import FolderEntry, decode_path
from whittlecdn.delivery.servers.client import OriginClient
from whittlecdn.delivery.servers.link import OriginError, ServerLink

LISTING_LIFE_S = 1.0

_MOST_CACHED, _MOST_AT_ONCE = 16, 4
_CHUNK_BYTES = 2**16
_ENTRIES = TypeAdapter(list[FolderEntry])


class Listings:
    """Only a few are made at once, and each is shared for a second, which bounds their cost."""

    def __init__(self, client: OriginClient, servers: Iterable[str]) -> None:
        self._client = client
        self._links = [client.links[s] for s in servers if not client.links[s].profile.is_mirror]
        self._pages = TTLCache[str, bytes](_MOST_CACHED, LISTING_LIFE_S)
        self._slots = asyncio.Semaphore(_MOST_AT_ONCE)

    async def page(self, folder: str) -> bytes | None:
        """None if no server has the folder."""
        async with self._slots:
            if page := self._pages.get(folder):
                return page
            # Of the servers that share a directory, one that is up speaks for all.
            links = sorted(self._links, key=lambda link: not link.is_down)
            stores = {link.store or link.url: link for link in links}
            answers = await asyncio.gather(
                *(self._entries(link, folder) for link in stores.values())
            )
            if not (lists := {answer for answer in answers if answer}):
                return None
            page = await asyncio.to_thread(_merged_page, decode_path(folder), lists)
            self._pages[folder] = page
            return page

    async def _entries(self, link: ServerLink, folder: str) -> bytes | None:
        """A listing that left out a server's files would have `rclone sync` delete them."""
        try:
            return await self._client.entries(link, folder)
        except OriginError as error:
            if error.is_for_path:
                raise DeliveryError(str(error)) from None
            twins = (each for each in self._links if link.store and each.store == link.store)
            if link.is_down and (twin := next((t for t in twins if not t.is_down), None)):
                return await self._entries(twin, folder)
            raise NoServerError from None


async def in_chunks(page: bytes) -> AsyncGenerator[bytes, None]:
    """So that a slow client holds no copy of a long page."""
    for start in range(0, len(page), _CHUNK_BYTES):
        yield page[start : start + _CHUNK_BYTES]


def _merged_page(folder: str, lists: Iterable[bytes]) -> bytes:
    try:
        entries = [entry for text in lists for entry in _ENTRIES.validate_python(json.loads(text))]
    except ValueError:
        raise NoServerError from None
    newest = {entry.name: entry for entry in sorted(entries, key=lambda entry: entry.modified_s)}
    ordered = sorted(newest.values(), key=lambda entry: (not entry.name.endswith("/"), entry.name))
    title = f"Index of {_as_text(folder)}"
    lines = [
        f'<!doctype html>\n<meta charset="utf-8">\n<title>{title}</title>\n<h1>{title}</h1>',
        "<table>",
        *(['<tr><td><a href="../">../</a>'] if folder != "/" else []),
        *map(_row, ordered),
        "</table>\n",
    ]
    return "\n".join(lines).encode()


def _row(entry: FolderEntry) -> str:
    target = quote(entry.name, errors="surrogateescape")
    date = time.strftime("%Y-%m-%d %H:%M", time.gmtime(min(max(entry.modified_s, 0), 2**35)))
    size = "" if entry.name.endswith("/") else entry.size
    return f'<tr><td><a href="{target}">{_as_text(entry.name)}</a><td>{date}<td align=right>{size}'


def _as_text(name: str) -> str:
    return html.escape(name.encode(errors="surrogateescape").decode(errors="replace"))
