"""Where a server's bytes come from: the one part that differs between kinds of server."""

from enum import Enum, auto
from typing import NamedTuple, Protocol

from whittlecdn.delivery.versions import Copy
from whittlecdn.delivery.wire import Absence, FolderEntry


class AbsentError(Exception):
    """There is no file at the path."""

    def __init__(self, absence: Absence = Absence.MISSING) -> None:
        self.absence = absence


class FileChangedError(Exception):
    """The file is no longer what it was when opened."""


class StoreError(Exception):
    """The store failed for this path. The message says how, and holds no secret."""


class StoreDownError(StoreError):
    """It would fail for any path."""

    def __init__(self, why: str, retry_after_s: float | None = None) -> None:
        super().__init__(why)
        self.retry_after_s = retry_after_s


class Purpose(Enum):
    """Why a file is opened."""

    GRANTED_PIECE = auto()
    """For the queue that the server has chosen."""
    BRIEF_READ = auto()
    WHOLE_RESPONSE = auto()
    """It lasts for as long as a client takes to read it."""


class Wanted(NamedTuple):
    """What a request will read."""

    path: str
    purpose: Purpose
    range_header: str | None = None
    former_stamp: str | None = None
    """A copy with this stamp is wanted, even if the path now leads to another."""


class Opened(Protocol):
    """A file, ready to be read. It must be closed."""

    copy: Copy
    waited_s: float
    """For its turn, as opposed to for the disk or the network."""

    async def read(self, unread: range | None) -> bytes | bytearray:
        """The next bytes of the range that was wanted, of which `unread` is left.

        With None, those of a file of unknown length, and none at its end.
        """

    async def close(self) -> None: ...


class Store(Protocol):
    """Its methods raise the errors above."""

    @property
    def identity(self) -> str:
        """The same for stores that always hold the same files."""

    async def open(self, wanted: Wanted) -> Opened: ...

    def read_now(self, path: str, stamp: str, span: range) -> bytearray | None:
        """None unless the path leads to that copy, and the bytes are in memory. It never raises."""

    async def digest(self, path: str, stamp: str, span: range | None) -> str | None:
        """Of that range or the whole copy; None if the store cannot tell, or not yet."""

    async def entries(self, folder: str) -> list[FolderEntry]: ...
