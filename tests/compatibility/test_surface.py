"""Every command, flag, variable, JSON key, metric and public name of a release still exists."""

import json

import pytest

from testkit.release import RELEASES
from tests.compatibility import recorded
from tests.compatibility.surface import PARTS, breaks

OFFERED = {each: json.loads((recorded(each) / "surface.json").read_bytes()) for each in RELEASES}


@pytest.mark.slow
@pytest.mark.parametrize("part", sorted(set().union(*OFFERED.values())))
def test_all_that_was_offered_still_is(part):
    """One test for all releases, since listing today's surface is what takes the time."""
    now = set(PARTS[part]())
    for release, offered in OFFERED.items():
        assert offered[part]
        assert breaks(set(offered[part]), now) == [], release


def test_a_loss_or_a_new_demand_is_a_break_and_nothing_else_is():
    then = {"fit", "fit --types", "fit requires -o"}
    assert breaks(then, {"fit", "fit --types", "mirror", "mirror requires URL"}) == []
    assert breaks(then, {"fit", "fit requires --load"}) == [
        "fit requires --load",
        "gone: fit --types",
    ]
