import subprocess
import sys

import pytest

INNER = """
from typing import NamedTuple
from whittlecdn.evaluation.compiled import inlined

class {name}(NamedTuple):
    value: int

make = {name}

@inlined
def step(state):
    return state.value + {step}
"""
OUTER = """
from inner import step
from whittlecdn.evaluation.compiled import compiled

@compiled
def advance(state):
    return step(state)
"""
MAIN = """
import inner, outer
print(outer.advance(inner.make(0)), len(outer.advance.stats.cache_hits))
"""


@pytest.mark.slow
def test_the_cache_is_used_until_an_upgrade_changes_what_was_compiled(tmp_path):
    def result_and_cache_hits(name, step):
        (tmp_path / "inner.py").write_text(INNER.format(name=name, step=step))
        command = [sys.executable, "-B", "-c", MAIN]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    (tmp_path / "outer.py").write_text(OUTER)
    assert result_and_cache_hits("State", 1) == ["1", "0"]
    assert result_and_cache_hits("State", 1) == ["1", "1"]
    assert result_and_cache_hits("Renamed", 2) == ["2", "0"]
