"""From a file, compressed or not and in any usual encoding, to its lines."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.scheduling.storage import sniff_encoding

STDIN = Path("-")
MAX_LINE_LENGTH = 1_000_000
_CHUNK_BYTES = 256 * 1024

_DECOMPRESSORS: dict[bytes, Callable[[io.BufferedIOBase], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_CONTAINERS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it in with `zstdcat FILE |` and name it -",
    b"PAR1": "a Parquet file; export it as CSV or JSON lines",
}
# Crashes leave zeros; joining files leaves byte-order marks and DOS end-of-file marks.
_DEBRIS = "\0\ufeff\x1a"

STRAY_BYTES = "whittlecdn.stray_bytes"
"""The codec error handler that reads what is not UTF-8 as Windows-1252."""


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _as_windows_1252)


class Page(NamedTuple):
    """Consecutive lines, without their endings."""

    first_number: int
    lines: list[str]
    unterminated: bool = False
    """The file ends in the last of these lines, which may therefore be cut off."""


def name_of(source: Path) -> str:
    return "stdin" if source == STDIN else str(source)


def pages(source: Path) -> Iterator[Page]:
    number, rest = 1, ""
    for text, is_last in _texts(source):
        text = rest + text
        # A chunk is shorter than the limit, so only a line that was carried over can pass it.
        if len(text) > MAX_LINE_LENGTH and text.find("\n", 0, MAX_LINE_LENGTH + 1) < 0:
            raise InputError(
                f"{name_of(source)}, line {number}: longer than the limit of "
                f"{MAX_LINE_LENGTH:,} characters; a log has one entry a line"
            )
        end = len(text) if is_last else text.rfind("\n") + 1
        text, rest = text[:end], text[end:]
        for debris in _DEBRIS:
            text = text.replace(debris, "")
        if text:
            lines = text.removesuffix("\n").split("\n")
            yield Page(number, lines, unterminated=not text.endswith("\n"))
            number += len(lines)


def _texts(source: Path) -> Iterator[tuple[str, bool]]:
    """Decoded chunks, each with whether it is the last."""
    decoder = None
    for chunk in _chunks(source):
        if decoder is None:
            characters = codecs.getincrementaldecoder(sniff_encoding(chunk))(STRAY_BYTES)
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        is_last = len(chunk) < _CHUNK_BYTES
        try:
            yield decoder.decode(chunk, final=is_last), is_last
        except UnicodeError:
            raise InputError(f"{name_of(source)}: not a text file") from None


def _chunks(source: Path) -> Iterator[bytes]:
    """The decompressed bytes. The last chunk, and no other, is short."""
    chunk = bytearray()
    try:
        with ExitStack() as stack:
            stream = _open(source, stack)
            while piece := stream.read1(_CHUNK_BYTES - len(chunk)):
                chunk += piece
                if len(chunk) == _CHUNK_BYTES:
                    yield bytes(chunk)
                    chunk.clear()
    except EOFError:
        message = f"{name_of(source)}: the compressed file is cut off; read as far as it goes"
        warnings.warn(message, InputWarning, stacklevel=2)
    except (OSError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
        raise InputError(f"{name_of(source)}: cannot read it: {cause}") from None
    yield bytes(chunk)


def _open(source: Path, stack: ExitStack) -> io.BufferedIOBase:
    raw = sys.stdin.buffer if source == STDIN else stack.enter_context(source.open("rb"))
    stream = io.BufferedReader(raw)  # type: ignore[type-var]
    stack.callback(stream.detach)  # Closing it would close stdin.
    head = stream.peek(8)
    for magic, advice in _OTHER_CONTAINERS.items():
        if head.startswith(magic):
            raise InputError(f"{name_of(source)}: this is {advice}")
    for magic, decompress in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return stack.enter_context(decompress(stream))
    return stream
