"""Reading and writing users' files: the one place that knows about encodings and atomicity."""

import codecs
import os
import secrets
import warnings
from collections.abc import Iterable
from pathlib import Path

from whittlecdn.scheduling.errors import InputError, InputWarning

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def sniff_encoding(head: bytes) -> str:
    """The encoding of a text file that starts with `head`; decoding with it drops any mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII UTF-16 still shows as a zero in every other byte.
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int) -> str:
    """A whole text file in any usual encoding, with every line ending as a line feed."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    try:
        text = raw.decode(sniff_encoding(raw))
    except UnicodeDecodeError:
        if b"\0" in raw:
            raise InputError(f"{path}: not a text file") from None
        warnings.warn(f"{path} is not UTF-8; read as Windows-1252", InputWarning, stacklevel=2)
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_writable(path: Path) -> None:
    """Refuse an output path now, rather than after the work that was to go into it."""
    if path.is_dir():
        raise InputError(f"{path}: cannot write it: it is a directory")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write it: there is no directory {path.parent}")
    if not os.access(path if _is_device(path) else path.parent, os.W_OK):
        raise InputError(f"{path}: cannot write it: permission denied")


def write_atomically(path: Path, content: str | bytes | Iterable[bytes]) -> None:
    """Replace `path` in one step, so that a failure leaves the old file whole."""
    data = content.encode() if isinstance(content, str) else content
    chunks = [data] if isinstance(data, bytes) else data
    try:
        if _is_device(path):
            with path.open("wb") as device:
                device.writelines(chunks)
        else:
            _replace(path.resolve(), chunks)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _is_device(path: Path) -> bool:
    """Whether `path` is /dev/stdout, a pipe or the like, which must never be replaced."""
    return path.is_char_device() or path.is_fifo()


def _replace(path: Path, chunks: Iterable[bytes]) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
