"""Making HTTP requests, as the gateway and the load generator both do."""

import aiohttp

from whittlecdn.delivery.http.listener import KEEPALIVE_S


def client_session() -> aiohttp.ClientSession:
    """With no decompression, cookies, timeouts or cap on connections: callers set their own."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEPALIVE_S / 2),
        timeout=aiohttp.ClientTimeout(),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=["Accept", "Accept-Encoding", "User-Agent"],
        auto_decompress=False,
    )
