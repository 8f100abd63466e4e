"""Which of a log's named fields holds the time, the method, the path, the status and the size."""

import re
from collections.abc import Sequence
from typing import Any

from whittlecdn.scheduling.errors import InputError, listed, quoted, unknown
from whittlecdn.workload.logs.hints import ABSENT, ROLES, Hints

Row = tuple[Any, ...]
"""Stamp, method, path, status and size, as the log spells them."""

DEFAULTS = {"date": "", "method": "GET", "status": "200", "size": "1"}
"""What every row is taken to say where the log has no such field."""

# Best first, and as `folded` spells them. A field called "request" often holds the whole request
# line, so it is the last resort for both method and path.
_USUAL_NAMES = {
    "time": """timestamp ts edgestarttimestamp timeiso8601 timelocal datetime starttime timestart
        startutc timestampms timestamputc timeutc datetimeutc eventtime timegenerated msec epoch
        timegeneratedutc reqtimesec unixtime time timems times arrival arrivaltime requestdatetime
        date t""",
    "date": "date day dateutc",
    "method": """method requestmethod httpmethod csmethod clientrequestmethod httprequestmethod
        reqmethod verb request requestline""",
    "path": """path uri url requesturi requestpath requesturl csuristem csuri clientrequestpath
        clientrequesturi urlpath uripath uristem urloriginal reqpath requri requrl httpurl file
        filename object resource key request requestline""",
    "status": """status statuscode scstatus edgeresponsestatus responsestatus httpstatus
        httpstatuscode httpresponsestatuscode responsecode downstreamstatus respstatus
        elbstatuscode httpcode code response""",
    "size": """bodybytessent responsebodysize edgeresponsebytes edgeresponsebodybytes scbytes
        bytessent sentbytes bytes size responsesize responsebytes respbodysize respbytes bodybytes
        httpresponsebodybytes downstreamcontentsize bytesout sizebytes sizeinbytes sizeb
        responsesizebytes filesize objectsize contentlength length byteswritten sizekb sizekib
        sizemb sizemib""",
}
_PUNCTUATION = re.compile(r"[\W_]+")


class AmbiguousError(InputError):
    """A value could be read in two ways, and the values near it do not tell which."""

    def __init__(self, text: str, doubt: str) -> None:
        super().__init__(f"{quoted(text)} {doubt}")
        self.text = text


def folded(name: str) -> str:
    """`cs-uri-stem`, `CS URI Stem` and `cs_uri_stem` are one name."""
    return _PUNCTUATION.sub("", name).casefold()


def recognised(names: Sequence[str], hints: Hints) -> dict[str, int]:
    """The position of each role that can be found. Nested names are dotted, as `request.uri`."""
    whole = {folded(name): at for at, name in reversed(list(enumerate(names)))}
    last_parts = {
        folded(name.rpartition(".")[2]): at
        for at, name in reversed(list(enumerate(names)))
        if "header" not in name.lower()
    }
    found = {}
    for role in ROLES:
        hint = hints.columns.get(role)
        if hint is None:
            usual = _USUAL_NAMES[role].split()
            matches = [
                known[name] for known in (whole, last_parts) for name in usual if name in known
            ]
        elif hint.isdecimal() and len(hint) < 6:
            matches = [int(hint) - 1] if 1 <= int(hint) <= len(names) else []
        else:
            matches = [whole[folded(hint)]] if folded(hint) in whole else []
        if matches:
            found[role] = matches[0]
    if "date" not in hints.columns and found.get("date") == found.get("time"):
        found.pop("date", None)
    return found


def resolved(names: Sequence[str], hints: Hints) -> dict[str, int]:
    """As `recognised`, but refuses to go on without a role that is needed."""
    found = recognised(names, hints)
    for role, hint in hints.columns.items():
        if role not in found and hint.lower() != ABSENT:
            raise InputError(f"--field {role}: {unknown('field', hint, map(shown, names))}")
    unclaimed = [shown(name) for at, name in enumerate(names) if name and at not in found.values()]
    # The size may well be among the fields whose names mean nothing to us.
    needs_size = unclaimed and "size" not in hints.columns
    for role in ("time", "path", "size") if needs_size else ("time", "path"):
        if role not in found:
            among = f" among {listed(unclaimed)}" if unclaimed else ""
            otherwise = f", or size={ABSENT} if there is none" if role == "size" else ""
            if role == "size" and "sc-win32-status" in names:
                otherwise += ". IIS logs sizes only once Bytes Sent is ticked among its fields"
            raise InputError(
                f"cannot find the {role}{among}; name its field with --field {role}=NAME{otherwise}"
            )
    return found


def joined_stamp(date: Any, time: Any) -> Any:
    """One stamp from a log that has both fields, either of which may be the whole of it."""
    if type(time) is str and ":" in time.lstrip()[1:3]:
        return f"{date} {time}"
    return date if ":" in str(date) else time


def shown(name: str) -> str:
    return quoted(name.strip())[1:].removesuffix("'")
