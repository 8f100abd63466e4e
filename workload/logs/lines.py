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
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, cast

from whittlecdn.scheduling.errors import InputError, InputWarning
from whittlecdn.scheduling.storage import sniff_encoding
from whittlecdn.workload.logs.sources import STDIN, NotALogError, name_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_LINE_LENGTH = 1_000_000
_CHUNK_BYTES = 256 * 1024

_DECOMPRESSORS: dict[bytes, Callable[[io.BufferedReader], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # pzstd begins with a frame that readers skip.
}
_OTHER_CONTAINERS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\x04\x22\x4d\x18": "compressed with LZ4; pipe it in with `lz4cat FILE |` and name it -",
    b"PAR1": "a Parquet file; export it as CSV or JSON lines",
}
# Crashes leave zeros; joining files leaves byte-order marks and DOS end-of-file marks.
_STRAY_CHARACTERS = "\0\ufeff\x1a"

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
    unterminated: bool
    """The file ends in the last of these lines, which may therefore be cut off."""
    progress: float = 0
    """The fraction of the file that has been read; 0 for a pipe."""


def pages(source: Path) -> Iterator[Page]:
    name = name_of(source)
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if source == STDIN else stack.enter_context(source.open("rb"))
            size = source.stat().st_size if source != STDIN and raw.seekable() else 0
            # Twice, because logrotate and downloads compress what a CDN had compressed already.
            stream = _decompressed(_decompressed(cast(io.BufferedReader, raw), name), name)
            for page in _pages(_texts(stream, name), name):
                yield page._replace(progress=raw.tell() / size) if size else page
    except UnicodeError:
        raise NotALogError(f"{name}: not a text file") from None
    except (OSError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
        raise InputError(f"{name}: cannot read it: {cause}") from None


def _decompressed(raw: io.BufferedReader, name: str) -> io.BufferedReader:
    head = b""
    with suppress(EOFError):  # Reading will meet it again, and say that the file is cut off.
        head = raw.peek(8)
    for magic, advice in _OTHER_CONTAINERS.items():
        if head.startswith(magic):
            raise NotALogError(f"{name}: this is {advice}")
    for magic, decompress in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return cast(io.BufferedReader, decompress(raw))  # They all can peek.
    return raw


def _texts(stream: io.BufferedIOBase, name: str) -> Iterator[tuple[str, bool]]:
    """Decoded chunks with line feeds for endings, each with whether it is the last."""
    chunk = _chunk(stream, name)
    characters = codecs.getincrementaldecoder(sniff_encoding(chunk))(STRAY_BYTES)
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    while len(chunk) == _CHUNK_BYTES:
        yield decoder.decode(chunk), False
        chunk = _chunk(stream, name)
    yield decoder.decode(chunk, final=True), True


def _chunk(stream: io.BufferedIOBase, name: str) -> bytes:
    """Short only at the end. A plain `read` would lose the last of a file that is cut off."""
    chunk = bytearray()
    try:
        while len(chunk) < _CHUNK_BYTES and (piece := stream.read1(_CHUNK_BYTES - len(chunk))):
            chunk += piece
    except EOFError:
        message = f"{name}: the compressed file is cut off; read as far as it goes"
        warnings.warn(message, InputWarning, stacklevel=2)
    return bytes(chunk)


def _pages(texts: Iterator[tuple[str, bool]], name: str) -> Iterator[Page]:
    number, rest = 1, ""
    for chunk, is_last in texts:
        text = rest + chunk
        # A chunk is shorter than the limit, so only a line that was carried over can pass it.
        if len(text) > MAX_LINE_LENGTH and text.find("\n", 0, MAX_LINE_LENGTH + 1) < 0:
            raise NotALogError(
                f"{name}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} "
                "characters; a log has one entry a line"
            )
        end = len(text) if is_last else text.rfind("\n") + 1
        text, rest = text[:end], text[end:]
        for stray in _STRAY_CHARACTERS:
            if stray in text:
                text = text.replace(stray, "")
        if text:
            lines = text.split("\n")
            unterminated = bool(lines[-1])
            yield Page(number, lines if unterminated else lines[:-1], unterminated)
            number += len(lines) - 1
