"""How a queue treats each kind of server: one that has a directory, and one that has a mirror."""

import math
from typing import NamedTuple

from whittlecdn.delivery.contract.versions import Evidence
from whittlecdn.delivery.http.semantics import MAX_RANGES


class Profile(NamedTuple):
    """What differs between the kinds."""

    evidence: Evidence
    first_guess: float
    """Of its speed, within its declared rate."""
    is_mirror: bool
    """Each request to one is dear, so that a lookup may as well fetch the file's first bytes."""
    most_ranges: int
    """In one request of a client. zsync asks for 20 at a time."""
    reuse_s: float
    """For how long what it said of a file is reused."""
    grace_s: float
    """How late its answer to a lookup may always be."""
    lookup_timeout_s: float
    piece_timeouts_s: tuple[float, float]
    """Its longest silences before a piece and within one, while another server holds the bytes."""
    lone_timeouts_s: tuple[float, float]


DIRECTORY = Profile(Evidence.DIGEST, math.inf, False, MAX_RANGES, 1, 0.1, 10, (2, 2), (30, 30))
MIRROR = Profile(Evidence.DATE, 10e6, True, 32, 30, 0.3, 30, (10, 3), (10, 3))
