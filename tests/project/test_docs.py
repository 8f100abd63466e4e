"""Every example in the manual, page by page and in order, in an empty directory.

Each `$ ` line of a `console` block must succeed, and so must each `python` block. A block whose
first line is `# NAME.ext` is saved under that name. An `sh` block is for what needs Docker or runs
until stopped, and has tests of its own.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)$", re.MULTILINE)
FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")


def text_of(page):
    return page.read_text(encoding="utf-8")


def has_examples(page):
    return any(kind in {"console", "python"} for kind, _ in BLOCK.findall(text_of(page)))


def steps(page):
    """As Python, so that one interpreter takes them in order and blocks share their variables."""
    yield "import pathlib as _pathlib, subprocess as _subprocess"
    for kind, body in BLOCK.findall(text_of(page)):
        if kind == "python":
            yield body
        elif kind == "console":
            assert COMMAND.search(body), f"a console block of {page.name} has no command"
            for command in COMMAND.findall(body):
                yield f"_subprocess.run({['bash', '-o', 'pipefail', '-c', command]}, check=True)"
        elif name := FILE_NAME.match(body):
            yield f"_pathlib.Path({name[1]!r}).write_text({body!r}, encoding='utf-8')"


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, "-c", "\n".join(steps(page))]
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "timeout": 300}
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_escapes_those_runs_by_a_malformed_fence(page):
    assert "```" not in BLOCK.sub("", text_of(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in LINK.findall(BLOCK.sub("", text_of(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = {ROOT / path for path, _ in LINK.findall(text_of(PAGES[0]))}
    assert set(PAGES[1:]) <= listed
