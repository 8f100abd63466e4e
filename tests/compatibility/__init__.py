from pathlib import Path

from testkit.release import RELEASED

RECORDED = Path(__file__).with_name(RELEASED)
"""The files that the released commit wrote, and the list of what it offered."""
