"""Why a store has no bytes to give."""

from whittlecdn.delivery.contract.wire import Absence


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
