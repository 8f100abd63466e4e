"""Files of SHA-256 digests by path, in the format of `sha256sum`."""

import functools
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from whittlecdn.scheduling.errors import InputError, InputWarning, quoted
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.storage import sniff_encoding

MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 10_000
"""Room for the longest path that is served, with every character escaped."""

_DIGITS = 64
_ALGORITHMS = {32: "MD5", 40: "SHA-1", 56: "SHA-224", 96: "SHA-384", 128: "SHA-512 or BLAKE2"}
"""By the length of their digests in hex."""
_TAGS = {"SHA256", "SHA-256", "SHA2-256"}
_PLAIN = re.compile(r"(?P<escaped>\\)?(?P<digest>[0-9A-Fa-f]{16,})[ \t][ *]?(?P<name>[^\0]*)")
_TAGGED = re.compile(
    r"(?P<escaped>\\)?(?P<tag>[\w/-]+) ?\((?P<name>[^\0]*)\) ?= ?(?P<digest>[0-9A-Fa-f]+)\s*"
)
_ESCAPE, _ESCAPES = re.compile(r"\\.?"), {r"\\": "\\", r"\n": "\n", r"\r": "\r"}
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")

_SIGNED = "-----BEGIN PGP SIGNED MESSAGE-----"
_SIGNATURE, _SIGNATURE_END = "-----BEGIN PGP SIGNATURE-----", "-----END PGP SIGNATURE-----"
_ARMOR_HEADER = re.compile(r"[A-Za-z]+: ")


def checksums_file(scenario: Scenario, source: str) -> Path | None:
    """Where `web.checksums` leads, if the scenario is in the file `source`."""
    if scenario.web.checksums is None:
        return None
    name = os.path.expanduser(scenario.web.checksums)  # noqa: PTH111
    return (Path(source).parent / name).absolute()


def read_checksums(file: Path) -> dict[str, str]:
    """Lower-case hex digests, by paths as `wire.decode_path` gives them but in NFC."""
    try:
        with file.open("rb") as raw:
            # Names are bytes to sha256sum, and `decode_path` keeps stray ones in the same way.
            text = io.TextIOWrapper(raw, sniff_encoding(raw.peek()), "surrogateescape")
            lines = iter(functools.partial(text.readline, MAX_LINE_LENGTH + 1), "")
            digests = _digests(file, _without_signature(_numbered(file, lines)))
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{file}: not a text file") from None
    if not digests:
        raise InputError(f"{file}: has no checksums; write it with `sha256sum FILE...`")
    return digests


def _numbered(file: Path, lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, whole in enumerate(lines, start=1):
        if number > MAX_LINES:
            raise InputError(f"{file}: longer than the limit of {MAX_LINES:,} lines")
        if len(line := whole.removesuffix("\n")) > MAX_LINE_LENGTH:
            raise InputError(f"{file}, line {number}: over {MAX_LINE_LENGTH:,} characters long")
        # Files that were joined with `cat` may each start with a byte order mark.
        yield number, line.lstrip(" \t\ufeff")


def _without_signature(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """The text within any clear-signed wrapper (RFC 9580, section 7), which is not verified."""
    is_signed = in_headers = False
    for number, line in lines:
        if line.startswith(_SIGNED):
            is_signed = in_headers = True
        elif is_signed and line.startswith(_SIGNATURE):
            is_signed = False
            for _, skipped in lines:
                if skipped.startswith(_SIGNATURE_END):
                    break
        elif not (in_headers := in_headers and bool(_ARMOR_HEADER.match(line))):
            yield number, line.removeprefix("- ") if is_signed else line


def _digests(file: Path, lines: Iterable[tuple[int, str]]) -> dict[str, str]:
    digests: dict[str, str] = {}
    has_warned = False
    for number, line in lines:
        if not line.strip() or line.startswith("#"):
            continue
        try:
            name, digest = _entry(line)
            path = _path(name)
            if digests.setdefault(path, digest) != digest:
                raise InputError(f"{quoted(name)} has another digest on an earlier line")
        except InputError as error:
            raise InputError(f"{file}, line {number}: {error}") from None
        # Such a name is valid, but if an editor made it so, the file would go unverified.
        if not has_warned and (oddity := _oddity(name)):
            has_warned = True
            warning = f"{file}, line {number}: {quoted(name)} {oddity}, and is taken as it stands"
            warnings.warn(warning, InputWarning, stacklevel=3)
    return digests


def _entry(line: str) -> tuple[str, str]:
    """A line's name and digest."""
    match = _PLAIN.fullmatch(line) or _TAGGED.fullmatch(line)
    if match is None:
        raise InputError(f"expected a SHA-256 digest and then a name, not {quoted(line)}")
    name, digest = match["name"], match["digest"].lower()
    if match.re is _TAGGED and match["tag"].upper() not in _TAGS:
        raise InputError(f"the digest is {quoted(match['tag'])}, but SHA-256 is needed")
    if (digits := len(digest)) != _DIGITS:
        guess = f", as {_ALGORITHMS[digits]} does" if digits in _ALGORITHMS else ""
        raise InputError(f"the digest has {digits} digits{guess}, but SHA-256 has {_DIGITS}")
    if match["escaped"]:
        return _ESCAPE.sub(_unescape, name), digest
    # sha256sum escapes every backslash, so a bare one is from Windows.
    return name.replace("\\", "/"), digest


def _unescape(escape: re.Match[str]) -> str:
    if escape[0] not in _ESCAPES:
        raise InputError(f"{quoted(escape[0])} is not an escape that sha256sum writes")
    return _ESCAPES[escape[0]]


def _path(name: str) -> str:
    if name == "-":
        raise InputError("'-' stands for standard input; put the file's name there")
    parts = name.split("/")
    if ".." in parts or parts[-1] in {"", "."}:
        raise InputError(f"{quoted(name)} is not the path of a file from the top of the site")
    path = "/" + "/".join([part for part in parts if part not in {"", "."}])
    return unicodedata.normalize("NFC", path)


def _oddity(name: str) -> str | None:
    if name != name.strip():
        return "starts or ends with white space"
    return "is not UTF-8" if not name.isascii() and _NOT_UTF_8.search(name) else None
