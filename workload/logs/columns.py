"""The usual names of the fields that hold the time, method, path, status and size."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from whittlecdn.scheduling.errors import InputError, quoted
from whittlecdn.workload.logs.hints import ROLES, Hints

Row = tuple[Any, ...]
"""Stamp, method, path, status and size, as the log spells them, and perhaps the source."""

DEFAULTS = {"date": "", "method": "GET", "status": "200", "size": "1"}
"""What every row is taken to say where the log has no such field."""

UNNAMED = "column "
"""With its number, the name of a field that has none."""


class _Names(NamedTuple):
    """For one role. Each group is best first, and spelt as `folded` spells it."""

    specific: str
    """Names that can mean nothing else."""
    vague: str = ""
    """If a log has several of these, their values must tell which is meant."""
    last_resort: str = ""


_USUAL_NAMES = {
    "time": _Names(
        """edgestarttimestamp timeiso8601 timelocal starttime timestart startutc msec reqtimesec
        timemicros arrival arrivaltime requestdatetime requesttimestamp""",
        """timestamp ts datetime timestampms timestamputc timeutc datetimeutc eventtime
        timegenerated epoch timegeneratedutc unixtime time timems times""",
        "date t requesttime dockertime",
    ),
    "date": _Names("date day dateutc"),
    "method": _Names(
        """method requestmethod httpmethod csmethod clientrequestmethod httprequestmethod reqmethod
        verb httpverb requestverb""",
        last_resort="request requestline",
    ),
    # nginx's `uri` is the path after rewriting, so whatever the client sent comes before it.
    "path": _Names(
        """requesturi requestpath requesturl csuristem csuri clientrequestpath clientrequesturi
        urloriginal originaluri xenvoyoriginpath reqpath requri requrl request requestline""",
        "path uri url urlpath uripath uristem httpurl",
        "file filename object resource key",
    ),
    "status": _Names(
        """status statuscode scstatus edgeresponsestatus responsestatus httpstatus httpstatuscode
        httpresponsestatuscode responsecode downstreamstatus respstatus respcode elbstatuscode
        httpcode""",
        last_resort="code response originalstatus",
    ),
    "size": _Names(
        """bodybytessent responsebodysize edgeresponsebytes edgeresponsebodybytes scbytes bytessent
        sentbytes responsesize responsebytes respbodysize respbytes httpresponsebodybytes
        downstreamcontentsize bytesout responsesizebytes byteswritten""",
        "bytes size bodybytes sizebytes sizeinbytes sizeb length",
        "filesize objectsize contentlength sizekb sizekib sizemb sizemib",
    ),
    "source": _Names("clientrequestsource workersubrequest parentrayid"),
}
_PUNCTUATION = re.compile(r"[\W_]+")
_OF_ANOTHER_MESSAGE = re.compile(r"header|upstream|origin\b|backend|referr?er", re.IGNORECASE)
_OF_THE_REQUEST = re.compile(r"(req|request|\bin)(\.body)?\.(?!resp)", re.IGNORECASE)
_OF_CLOUDFRONT = re.compile(r"xedge|xhostheader|distributionid")


class AmbiguousError(InputError):
    """A value could be read in two ways, and the values near it do not tell which."""

    def __init__(self, text: str, doubt: str) -> None:
        super().__init__(f"{quoted(text)} {doubt}")
        self.text = text


class Candidates(NamedTuple):
    """The positions of fields whose names suggest one role about equally."""

    positions: list[int]
    are_vague: bool


def folded(name: str) -> str:
    """`cs-uri-stem`, `CS URI Stem` and `cs_uri_stem` are one name."""
    return _PUNCTUATION.sub("", name).casefold()


def candidates(role: str, names: Sequence[str]) -> Iterator[Candidates]:
    """The likeliest first. Nested names are dotted, and `http.url` may count as `url`."""
    whole = list(map(folded, names))
    last_parts = [
        folded(name.rpartition(".")[2]) if "." in name and _may_play(role, name) else ""
        for name in names
    ]
    usual = _USUAL_NAMES[role]
    for known in whole, last_parts:
        for group in usual:
            present = filter(known.__contains__, group.split())
            if found := [at for name in present for at, each in enumerate(known) if each == name]:
                yield Candidates(found, group is usual.vague)


def position_of(hint: str, names: Sequence[str]) -> int | None:
    """Of the field that a user has named or numbered."""
    if hint.isdecimal() and len(hint) < 6:
        return int(hint) - 1 if 1 <= int(hint) <= len(names) else None
    if hint in names:
        return names.index(hint)
    return next((at for at, name in enumerate(names) if folded(name) == folded(hint)), None)


def recognised(names: Sequence[str], hints: Hints) -> dict[str, int]:
    """The position of each role, as far as names and hints alone can tell."""
    found = {}
    for role in ROLES:
        if role in hints.columns:
            at = position_of(hints.columns[role], names)
        else:
            at = next((group.positions[0] for group in candidates(role, names)), None)
        if at is not None:
            found[role] = at
    return found


def encodes_twice(names: Sequence[str]) -> bool:
    """CloudFront percent-encodes what the client sent, which was encoded already."""
    return any(_OF_CLOUDFRONT.match(folded(name)) for name in names)


def joined_stamp(date: Any, time: Any) -> Any:
    """One stamp from a log that has both fields, either of which may be the whole of it."""
    if type(time) is str and ":" in time.lstrip()[1:3]:
        return f"{date} {time}"
    return date if ":" in str(date) else time


def shown(name: str) -> str:
    return quoted(name.strip())[1:].removesuffix("'")


def _may_play(role: str, nested_name: str) -> bool:
    is_request_size = role == "size" and _OF_THE_REQUEST.search(nested_name)
    return not is_request_size and not _OF_ANOTHER_MESSAGE.search(nested_name)
