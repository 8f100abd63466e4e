"""What a file type's servers have said of one path, and what follows from it. No I/O."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from whittlecdn.delivery.gateway.server_link import Difference, ServerLink
from whittlecdn.delivery.versions import Copy, Evidence, Version
from whittlecdn.delivery.wire import FIRST_BYTES, Absence


class NoFile(Enum):
    """Why a survey found no copy."""

    MISSING = auto()
    PROBABLY_MISSING = auto()
    """Most mirrors lack it, and the rest do not answer."""
    FOLDER = auto()
    FORBIDDEN = auto()
    FAULT = auto()
    NO_ANSWER = auto()


@dataclass(slots=True, eq=False)
class Survey:
    """Answers that come late are added to it."""

    path: str
    links: Sequence[ServerLink]
    evidence: Evidence
    taken_at: float
    copies: dict[str, Copy] = field(default_factory=dict)
    absences: dict[str, Absence] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    """Of the servers that answer, but fail for this path."""
    first_bytes: dict[str, bytes] = field(default_factory=dict)
    """By the stamp of the copy that they are from."""
    asking: set[str] = field(default_factory=set)
    listeners: set[Callable[[], None]] = field(default_factory=set)
    """Called whenever a copy is added."""
    _newest: tuple[dict[str, Copy] | None, Version | None] = None, None
    """The latest answer of `newest`, and the copies that it was for."""

    @property
    def has_upstreams(self) -> bool:
        return self.evidence is not Evidence.DIGEST

    @property
    def is_small(self) -> bool:
        for copy in self.copies.values():
            if copy.size is None or copy.size > FIRST_BYTES:
                return False
        return True

    def has_answer_of(self, server: str) -> bool:
        return server in self.copies or server in self.absences or server in self.faults

    def add(self, server: str, copy: Copy, first_bytes: bytes) -> None:
        self.copies[server] = copy
        if first_bytes:
            self.first_bytes[copy.stamp] = first_bytes
        for listener in self.listeners:
            listener()

    def forget(self, server: str) -> None:
        for answers in (self.copies, self.absences, self.faults):
            answers.pop(server, None)

    def newest(self) -> Version | None:
        """Of the copies on servers that are up."""
        copies = {
            link.name: self.copies[link.name]
            for link in self.links
            if link.name in self.copies and not link.is_down
        }
        if copies != self._newest[0]:
            self._newest = copies, Version.newest(copies, self.evidence) if copies else None
        return self._newest[1]

    def first_bytes_of(self, version: Version) -> bytes:
        for copy in version.holders.values():
            if copy.stamp in self.first_bytes:
                return self.first_bytes[copy.stamp]
        return b""

    def no_file(self, former_holders: Container[str]) -> NoFile:
        """A cache takes 404 for deleted, so a server that may have the file must have answered."""
        absences = set(self.absences.values())
        if Absence.FOLDER in absences:
            return NoFile.FOLDER
        lacking = {link.store for link in self.links if link.name in self.absences} - {None}
        unsure = [
            link
            for link in self.links
            if link.name not in self.absences and link.store not in lacking
        ]
        if not unsure:
            return NoFile.FORBIDDEN if absences == {Absence.FORBIDDEN} else NoFile.MISSING
        # Mirrors are meant to be alike, and apt and pip need a 404 for the files that they try.
        if 2 * len(unsure) < len(self.links) and all(
            link.is_upstream and link.name not in former_holders for link in unsure
        ):
            return NoFile.PROBABLY_MISSING
        is_fault = all(link.name in self.faults for link in unsure)
        return NoFile.FAULT if is_fault else NoFile.NO_ANSWER

    def differing(self, version: Version) -> Iterator[tuple[ServerLink, Difference]]:
        """The servers that have answered and do not hold this version, and how that shows."""
        alike = version.holders | version.undecided
        for link in self.links:
            copy = self.copies.get(link.name)
            if link.name in self.absences:
                yield link, Difference.ABSENT
            elif copy and copy.size is not None and link.name not in alike:
                yield link, _difference(copy, version.copy)


def _difference(copy: Copy, served: Copy) -> Difference:
    is_older = copy.modified_s and served.modified_s and copy.modified_s < served.modified_s
    if copy.size != served.size:
        return Difference.OLDER if is_older else Difference.LENGTH
    if is_older:
        return Difference.DATE if copy.is_upstream else Difference.OLDER
    return Difference.UNPROVEN
