"""Which requests a load generator sends."""

from collections.abc import Iterator
from dataclasses import dataclass

from whittlecdn.agents.load.recorder import Recorder
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.records import check_recordable
from whittlecdn.workload.requests import Window, Workload, blocks_within, expected_requests


@dataclass(frozen=True)
class Plan:
    """The requests of a workload that arrive within a window, drawn from one seed."""

    workload: Workload
    window: Window
    seed: int
    record: bool = False
    """Whether the result is to have `records`."""

    def __post_init__(self) -> None:
        if self.record:
            check_recordable(expected_requests(self.workload, self.window))

    def recorder(self, scenario: Scenario) -> Recorder | None:
        return Recorder(list(scenario.files)) if self.record else None

    def arrivals(self) -> Iterator[tuple[float, int, float]]:
        """The time, the file type's position and the size of each request."""
        for times, files, sizes in blocks_within(self.workload, self.window, self.seed):
            # One at a time: converting a whole block would stall the process.
            yield from zip(map(float, times), map(int, files), map(float, sizes), strict=True)
