"""The result of serving a workload, live or simulated."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict

from whittlecdn.scheduling.fields import format_version

RESULT_VERSION = 1


class Measures(BaseModel):
    """Counts cover the whole run; cost and times leave out the warm-up. None: not measured."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    cost: float | None
    requests_sent: int
    requests_done: int
    requests_refused: int
    mean_time: float | None
    p99_time: float | None


class Result(Measures):
    """A run's measures, in all and by file type. Times are in the scenario's seconds."""

    version: Annotated[int, format_version(RESULT_VERSION)] = RESULT_VERSION
    policy: str
    seed: int
    duration: float
    warmup: float
    warnings: list[str] = []
    """Whatever makes the figures less than they seem, in plain words."""
    files: dict[str, Measures]
