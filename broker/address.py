"""Where a broker is, and how to be let in."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.storage import read_text

LOOPBACK = "127.0.0.1"

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_PASSWORD_FILE_BYTES = 65_535


@dataclass(frozen=True)
class BrokerAddress:
    """A broker's host and port, with the TLS settings and credentials for it."""

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(
        cls,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        password_file: Path | None = None,
        ca_file: Path | None = None,
    ) -> Self:
        """Read `mqtt[s]://[user[:password]@]host[:port]`. The keywords override the URL."""
        # The URL may hold a password, so no message quotes it.
        expected = "--broker: expected mqtt://host:port or mqtts://host:port"
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise InputError(f"{expected}, with a valid host and a port up to 65535") from None
        # This also catches an unescaped / ? or # in a password, which makes the user the host.
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise InputError(f"{expected}, with nothing after the port")
        if parts.scheme not in _PORTS or not parts.hostname or port == 0:
            raise InputError(expected)
        if ca_file and parts.scheme != "mqtts":
            raise InputError("--ca-file needs an mqtts:// broker; mqtt:// is not encrypted")
        if password_file:
            password = _read_password(password_file)
        username = username or unquote(parts.username or "") or None
        password = password or unquote(parts.password or "") or None
        if password and not username:
            raise InputError("a password needs --username")
        tls = parts.scheme == "mqtts"
        return cls(parts.hostname, port or _PORTS[parts.scheme], tls, ca_file, username, password)

    def tls_context(self) -> ssl.SSLContext | None:
        try:
            return ssl.create_default_context(cafile=self.ca_file) if self.tls else None
        except OSError as error:
            cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{self.ca_file}: cannot use it as a CA file: {cause}") from None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _read_password(path: Path) -> str:
    password = read_text(path, _MAX_PASSWORD_FILE_BYTES).strip("\n")
    if not password:
        raise InputError(f"{path}: it holds no password")
    if "\n" in password:
        raise InputError(f"{path}: it has more than one line; it must hold the password alone")
    return password
