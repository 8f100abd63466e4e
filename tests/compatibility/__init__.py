from pathlib import Path


def recorded(release):
    """The folder of the files that a released commit wrote, and the list of what it offered."""
    return Path(__file__).with_name(release)
