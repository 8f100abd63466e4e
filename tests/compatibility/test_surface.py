"""Every command, flag, variable, JSON key, metric and public name of the release still exists."""

import json

import pytest

from tests.compatibility import RECORDED
from tests.compatibility.surface import PARTS, breaks

OFFERED = json.loads((RECORDED / "surface.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("part", OFFERED)
def test_all_that_was_offered_still_is(part):
    assert OFFERED[part]
    assert breaks(set(OFFERED[part]), set(PARTS[part]())) == []


def test_a_loss_or_a_new_demand_is_a_break_and_nothing_else_is():
    then = {"fit", "fit --types", "fit requires -o"}
    assert breaks(then, {"fit", "fit --types", "mirror", "mirror requires URL"}) == []
    assert breaks(then, {"fit", "fit requires --load"}) == [
        "fit requires --load",
        "gone: fit --types",
    ]
