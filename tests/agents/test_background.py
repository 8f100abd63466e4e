import functools
import importlib
import os

import pytest

from whittlecdn.agents.runtime.background import in_background
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.scenario_file import load_scenario


async def test_the_call_runs_at_a_lower_priority():
    assert await in_background(functools.partial(os.nice, 0)) == min(os.nice(0) + 10, 19)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (functools.partial(load_scenario, "absent.toml"), "absent.toml"),
        (functools.partial(importlib.import_module, "absent"), "installation lacks absent"),
        (functools.partial(os._exit, 3), "ended unexpectedly"),
    ],
)
async def test_a_failure_comes_back_with_its_reason(call, reason):
    with pytest.raises(RunError, match=reason):
        await in_background(call)
