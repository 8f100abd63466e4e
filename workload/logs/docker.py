"""The lines that a container wrote, out of the records that Docker's json-file driver keeps."""

import re
from collections.abc import Iterable, Iterator, Sequence

import orjson

from whittlecdn.workload.logs.lines import MAX_LINE_LENGTH, Page

_RECORD = re.compile(r'\s*\{\s*"log"\s*:\s*".*"stream"\s*:\s*"std(?:out|err)"')


def is_wrapped(head: Sequence[str]) -> bool:
    return any(map(_RECORD.match, head[:10]))


def unwrapped(pages: Iterable[Page], *, with_time: bool) -> Iterator[Page]:
    """Lines keep their numbers. `with_time`, JSON gains Docker's stamp, in case it has none."""
    begun = ""
    for page in pages:
        lines = []
        for line in page.lines:
            try:
                record = orjson.loads(line)
                text, stamp = begun + record["log"], record["time"]
            except (orjson.JSONDecodeError, KeyError, TypeError):
                lines.append(line if line.isspace() else line[:1])
                continue
            # Docker splits a long line over records of 16 KiB, and only the last has its ending.
            is_begun = text[-1:] != "\n" and len(text) < MAX_LINE_LENGTH and len(line) > 16_384
            begun, text = (text, "") if is_begun else ("", text.rstrip("\r\n"))
            if with_time and text.startswith('{"'):
                text = f'{{"docker_time":"{stamp}",{text[1:]}'
            lines.append(text)
        yield page._replace(lines=lines)
