"""The lines that a container wrote, out of the records that Docker's json-file driver keeps."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from operator import itemgetter

import orjson

from whittlecdn.workload.logs.lines import MAX_LINE_LENGTH, Page

_RECORD = re.compile(r'\s*\{\s*"log"\s*:\s*".*"stream"\s*:\s*"std(?:out|err)"')
_LONGEST_RECORD = 16_384
"""In bytes, of which a character takes up to four. A longer line goes on in the next record."""


def is_wrapped(head: Sequence[str]) -> bool:
    return any(map(_RECORD.match, head[:10]))


def unwrapped(pages: Iterable[Page], *, with_time: bool) -> Iterator[Page]:
    """Lines keep their numbers. `with_time`, JSON gains Docker's stamp, in case it has none."""
    begun = ""
    for page in pages:
        if not begun and (lines := _all_plain_text(page.lines)):
            yield page._replace(lines=lines)
            continue
        lines = []
        for text, stamp in map(_text_and_time, page.lines):
            text, begun = begun + text, ""
            if not text.endswith("\n") and _LONGEST_RECORD // 4 <= len(text) < MAX_LINE_LENGTH:
                text, begun = "", text
            elif with_time and text.startswith('{"'):
                text = f'{{"docker_time":"{stamp}",{text[1:]}'
            lines.append(text.rstrip("\r\n"))
        yield page._replace(lines=lines)


def _all_plain_text(records: list[str]) -> list[str] | None:
    """A short cut for a page whose every record is one whole line, and no JSON."""
    with suppress(orjson.JSONDecodeError, KeyError, TypeError):
        text = "".join(map(itemgetter("log"), map(orjson.loads, records)))
        lines = text.split("\n")[:-1]
        if len(lines) == len(records) and "{" not in text and "\r" not in text:
            return lines
    return None


def _text_and_time(line: str) -> tuple[str, str]:
    try:
        record = orjson.loads(line)
        return str(record["log"]), record["time"]
    except (orjson.JSONDecodeError, KeyError, TypeError):
        # No format reads this, so a record that is cut off is counted as damage.
        return "?" if line.strip() else "", ""
