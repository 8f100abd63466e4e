"""Who sent a request, as far as the proxies in front of us can be believed."""

import ipaddress
from collections.abc import Sequence

from aiohttp import web

_MOST_HOPS = 16


class ClientAddresses:
    """Reads `X-Forwarded-For` from the right, since a client can put anything at its left."""

    def __init__(self, trusted_proxies: Sequence[str]) -> None:
        self._trusted = [ipaddress.ip_network(network) for network in trusted_proxies]

    def of(self, request: web.BaseRequest) -> str:
        client = request.remote or "-"
        if not self._trusted:
            return client
        hops = ",".join(request.headers.getall("X-Forwarded-For", ())).split(",")
        for hop in reversed(hops[-_MOST_HOPS:]):
            if not self._is_trusted(client) or (address := _parse(hop)) is None:
                break
            client = str(address)
        return client

    def _is_trusted(self, text: str) -> bool:
        address = _parse(text)
        return address is not None and any(address in network for network in self._trusted)


def _parse(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        # A zone may be any text, and must not reach the log.
        address = ipaddress.ip_address(text.strip().partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
