"""The examples of the manual, and whether a program printed what an example shows.

In a `console` block, each `$ ` line is a command, and the lines under it are what it prints. What a
`python` block prints is in the `text` block right after it. `…` stands for any text, and all white
space is alike. A block whose first line is `# NAME.ext` is a file for the later examples to use.

A `console varies` block is from a live cluster. Its lines must all be printed, but in any order,
among others, and with any numbers, ids and contents of braces.
"""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(\w*)( varies)?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_OUTPUT = re.compile(r"\n\n```text\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")
_VARYING = re.compile(r"-?\b[0-9a-f]{6}\b|\{[^}]*\}|-?\d(?:[\d.,]*\d)?(?:e[+-]\d+)?|─+")


class File(NamedTuple):
    name: str
    text: str


class Example(NamedTuple):
    language: str
    code: str
    shown: str
    varies: bool = False

    def is_shown_by(self, printed):
        if not self.varies:
            return _pattern(self.shown).fullmatch(_squeezed(printed)) is not None
        shape = _squeezed(_VARYING.sub("#", printed))
        lines = _VARYING.sub("#", self.shown).splitlines()
        return all(_pattern(line).search(shape) for line in lines)

    def check(self, printed):
        assert self.is_shown_by(printed), (
            f"{self.code}\nThe manual shows:\n{self.shown}\nIt printed:\n{printed[-6000:]}"
        )


def steps_of(text):
    """Each `File` and `Example` of a page, in order."""
    for block in BLOCK.finditer(text):
        language, varies, body = block.groups()
        if language == "console":
            assert body.startswith("$ "), f"a console block opens with no command: {body}"
            for command, shown in _COMMAND.findall(body):
                yield Example(language, command, shown, bool(varies))
        elif language == "python":
            output = _OUTPUT.match(text, block.end())
            yield Example(language, body, output[1] if output else "")
        elif name := _FILE_NAME.match(body):
            yield File(name[1], body)


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def _squeezed(text):
    return " ".join(text.split())


def _pattern(shown):
    return re.compile(".*".join(re.escape(_squeezed(part)) for part in shown.split("…")))
