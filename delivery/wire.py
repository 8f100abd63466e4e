"""What queues and servers agree on: how a path is spelt, their own headers, and a piece's size."""

from urllib.parse import quote, unquote

from whittlecdn.scheduling.routing import MAX_PATH_LENGTH, Router
from whittlecdn.scheduling.scenario import Scenario

DIGEST = "Whittlecdn-Digest"
"""From a server, on HEAD: the BLAKE3 of the file if it is known yet, or of the range asked for."""
MODIFIED = "Whittlecdn-Modified"
"""From a server: the file's modification time in nanoseconds."""
PIECE = "Whittlecdn-Piece"
"""To a server: this is a queue's piece, so admit the whole range at once, not slice by slice."""
WAITED = "Whittlecdn-Waited"
"""From a server: the seconds that a piece waited there, to subtract from its round trip."""
TRICKLE = "Whittlecdn-Sip"
"""To a server: these few bytes only keep a client from timing out, so they need no grant.

The name on the wire cannot change, since servers that are already deployed look for it.
"""
FORWARDED = "Whittlecdn-Forwarded"
"""Between queues: the address of the client. A request that has it is not forwarded again."""
POLICY = "Whittlecdn-Policy"
"""To clients: the name of the policy in use."""

INDEX_PAGE = "index.html"
MAX_TRICKLE_BYTES = 4096
MAX_PIECE_BYTES = 2**20
PIECE_S, LONGEST_PIECE_S = 0.01, 0.1
"""A piece's usual and largest size, in seconds of sending. Servers pace it in `PIECE_S` slices."""


def piece_bytes(rate: float, seconds: float = PIECE_S) -> int:
    return max(1, min(int(rate * seconds), MAX_PIECE_BYTES))


def is_hidden(name: str) -> bool:
    """Dot files, and with them `..`."""
    return name.startswith(".")


def decode_path(encoded: str) -> str | None:
    """A request's path, decoded and normalised; None for a path that is never served."""
    path = unquote(encoded, errors="surrogateescape")
    # apt asks a flat repository for `/./Packages`.
    names = [name for name in path.split("/") if name not in {"", "."}]
    if len(path) > MAX_PATH_LENGTH or "\0" in path or any(map(is_hidden, names)):
        return None
    return "/".join(["", *names, ""] if path.endswith("/") or not names else ["", *names])


def encode_path(path: str) -> str:
    return quote(path, errors="surrogateescape")


def file_name(path: str) -> str:
    return path + INDEX_PAGE if path.endswith("/") else path


def router_of(scenario: Scenario) -> Router:
    return Router({name: file.paths for name, file in scenario.files.items()})
