"""Whether a policy keeps up, as far as the growth of its backlogs can tell.

A backlog that starts empty levels off if it is stable, grows as the root of time at the edge of
stability, and grows in proportion to time beyond it. So the measure here is its *elasticity*: its
relative rise over the relative time that this took, which is 0, about 0.6, and 1 in those cases.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self

import numpy as np
from numpy.typing import NDArray

from whittlecdn.evaluation.exact.formulas import static_loads
from whittlecdn.evaluation.simulator.tally import Tally
from whittlecdn.scheduling.policies import Policy, Rule
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import BOUNDARY, bottleneck
from whittlecdn.workload.requests import Window

_LEVEL, _LINEAR = 0.4, 0.8
"""Elasticities on either side of the edge of stability."""
_CONCLUSIVE_BACKLOG = 10_000
"""A stable queue can grow in a straight line too, until it is long enough to win its servers."""

Mask = NDArray[np.bool_]


class Stability(StrEnum):
    """What is known of whether a policy keeps up."""

    STABLE = "stable"
    UNSTABLE = "unstable"
    UNDECIDED = "too short to tell"


@dataclass(frozen=True)
class Growth:
    """What one run shows, by file type."""

    unsettled: Mask
    """The backlog is large, and has not been shown to level off."""
    suspect: Mask
    """It also seems to grow in proportion to time, which is worth a longer run."""
    runaway: Mask
    """It does so beyond chance, and has passed any length at which a policy should react."""

    @classmethod
    def of(cls, tally: Tally, window: Window) -> Self:
        rises = tally.rises
        _, _, third, last = tally.backlogs / rises.count
        # A queue takes about its length squared, in arrivals, to forget its start. So one that
        # stays well under the root of its arrivals has had time to settle. Among many
        # queues in few replications, some are further out by chance.
        chance = 1 + np.log(len(last)) / (2 * rises.count)
        large = last > 2 + 0.4 * chance * np.sqrt(tally.sent / rises.count)

        quarter = (window.duration - window.warmup) / 4
        linear_step = last * quarter / (window.duration - quarter / 2)
        linear_rise = 2 * linear_step
        margin = np.nan_to_num(rises.ci95(rises.mean))
        unsettled = large & (rises.mean + margin > _LEVEL * linear_rise)
        suspect = (
            unsettled
            & (rises.mean > _LINEAR * linear_rise)
            & (rises.mean > 3 * np.nan_to_num(rises.standard_error(rises.mean)))
        )
        linear = (
            suspect
            & (rises.mean - margin > _LINEAR * linear_rise)
            & (last - third > _LINEAR * linear_step)
        )
        conclusive = rises.count > 1 and last[linear].sum() >= _CONCLUSIVE_BACKLOG
        return cls(unsettled, suspect, linear & conclusive)


def overloaded_files(scenario: Scenario, policy: Policy) -> Mask:
    """Those that get less rate than they bring work, whatever happens. It takes no run to tell."""
    if policy.rule is Rule.SPLIT and not policy.busy_only:
        return static_loads(scenario, policy) >= BOUNDARY
    tightest = bottleneck(scenario)
    return np.isin(list(scenario.files), [] if tightest.stable else tightest.files)
