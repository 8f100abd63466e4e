import resource
import subprocess
import sys

import pytest

DESCRIPTORS = 1100
CROWDED_PROCESS = f"""
import asyncio, os, resource
from whittlecdn.agents.runtime.process import run_process

_, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (2 * {DESCRIPTORS}, hard))
held = [os.open(os.devnull, os.O_RDONLY) for _ in range({DESCRIPTORS})]
print(run_process(lambda stop: asyncio.sleep(0.01, "woke")))
"""


def test_timers_work_with_more_descriptors_open_than_select_allows():
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < 2 * DESCRIPTORS:
        pytest.skip(f"this user may open only {hard} files")
    done = subprocess.run([sys.executable, "-c", CROWDED_PROCESS], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("woke\n", "")
