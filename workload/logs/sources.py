"""From the names that a user gives to the files that they stand for."""

import glob
import os.path
from collections.abc import Iterable
from pathlib import Path

from whittlecdn.scheduling.errors import InputError

STDIN = Path("-")


class NotALogError(InputError):
    """Nothing in a file reads as an access log. In a folder, such a file is left out."""


def name_of(source: Path) -> str:
    return "stdin" if source == STDIN else str(source)


def expanded(names: Iterable[str | Path]) -> list[Path]:
    """Each file once, so that overlapping patterns do not double the traffic."""
    files = {os.path.realpath(file): file for name in names for file in _files(Path(name))}
    if not files:
        raise InputError("no log was named")
    return list(files.values())


def _files(name: Path) -> list[Path]:
    """Logs are rotated and CDNs write one a minute, so a name may be a folder or a pattern."""
    literal = glob.escape(str(name))
    if name != STDIN and os.path.isdir(name):  # noqa: PTH112 - Path.is_dir can raise.
        pattern, fault = f"{literal}/**", "the folder holds no files"
    elif literal != str(name) and not os.path.lexists(name):
        pattern, fault = str(name), "no file matches"
    else:
        return [name]
    # Unlike Path.glob, this takes absolute patterns and leaves out hidden files.
    matches = map(Path, glob.iglob(pattern, recursive=True))  # noqa: PTH207
    if files := sorted(filter(os.path.isfile, matches)):
        return files
    raise InputError(f"{name}: {fault}")
