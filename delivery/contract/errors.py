"""Why a file's bytes cannot be delivered. A message is fit to show to a client."""


class DeliveryError(Exception):
    """Before a response has begun it becomes a 503, and afterwards a reset connection."""


class QueueFullError(DeliveryError):
    """The queue holds all the requests that it may."""

    def __init__(self) -> None:
        super().__init__("the queue is full")


class VersionLostError(DeliveryError):
    """No server still has the content that the download began with."""

    def __init__(self, why: str = "the file changed") -> None:
        super().__init__(why)


class WrongBytesError(VersionLostError):
    """Bytes that were fetched, and may have been sent, have turned out not to be the file's."""

    def __init__(self, why: str = "other mirrors show that the file is wrong") -> None:
        super().__init__(why)


class NoServerError(DeliveryError):
    """The servers that may have the content do not answer."""

    def __init__(self) -> None:
        super().__init__("a server that may have this path does not answer")
