"""The settings that `--help` shows. Nothing heavy is imported, so that it shows at once."""

import logging
from enum import StrEnum

DEFAULT_CLUSTER = "default"
DEFAULT_LEASE_S = 2.0
DEFAULT_QUEUE_LIMIT = 10_000


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"

    @property
    def number(self) -> int:
        return logging.getLevelNamesMapping()[self.name]


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
