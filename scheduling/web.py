"""The `[web]` table of a scenario: how a cluster of real files answers its clients."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from whittlecdn.scheduling.errors import InputError, listed, quoted
from whittlecdn.scheduling.fields import OneOrMore, Table
from whittlecdn.scheduling.routing import check_pattern

MAX_ENTRIES = 100
"""In each list of the table."""

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]{1,128}", re.ASCII)
_HEADER_VALUE = re.compile(r"[\t -~]{0,4096}")
_OUR_OWN_HEADERS = {
    *("connection", "content-encoding", "content-length", "content-range", "content-type"),
    *("etag", "last-modified", "location", "transfer-encoding"),
}


def _check_network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text.strip(), strict=False))
    except ValueError:
        raise InputError(f"{quoted(text)} is not an address such as '10.0.0.0/8'") from None


class Web(Table):
    """Everything is off by default."""

    listings: bool = False
    """List a folder that has no index page."""
    dot_files: bool = False
    outside_links: bool = False
    """Follow symbolic links that lead out of a server's directory."""
    headers: dict[str, str] = Field(default_factory=dict, max_length=MAX_ENTRIES)
    """Added to responses."""
    trusted_proxies: Annotated[
        OneOrMore[Annotated[str, AfterValidator(_check_network)]], Field(max_length=MAX_ENTRIES)
    ] = ()
    """The networks whose `X-Forwarded-For` is believed."""
    pool_by_length: Annotated[
        OneOrMore[Annotated[str, AfterValidator(check_pattern)]], Field(max_length=MAX_ENTRIES)
    ] = ()
    """Paths that never change, so that upstreams' copies of equal length count as the same."""
    authority: Annotated[str, AfterValidator(lambda url: url.strip().rstrip("/"))] | None = None
    """The upstream that decides what each path means, while it answers."""

    def check_authority(self, upstreams: Iterable[str | None]) -> None:
        """The error does not quote it, since it may hold a password."""
        known = list(filter(None, upstreams))
        if self.authority not in {None, *known}:
            choice = f"one of the upstreams: {listed(known)}" if known else "an upstream"
            raise InputError(f"the authority must be {choice}")

    @field_validator("headers")
    @classmethod
    def _check_headers(cls, headers: dict[str, str]) -> dict[str, str]:
        for name, value in headers.items():
            if not _HEADER_NAME.fullmatch(name):
                raise InputError(f"{quoted(name)} is not the name of a header")
            if name.lower() in _OUR_OWN_HEADERS:
                raise InputError(f"{name} depends on the file, and cannot be set")
            if not _HEADER_VALUE.fullmatch(value):
                raise InputError(f"{name} must be one line of ASCII, up to 4,096 characters")
        return headers
