"""How the logs of one layout were read: the field taken for each role, and what seems amiss."""

from collections.abc import Iterator, Sequence

from whittlecdn.scheduling.errors import quoted
from whittlecdn.workload.logs import evidence
from whittlecdn.workload.logs.columns import Row, shown
from whittlecdn.workload.logs.formats import Format
from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.values import unit_in_name

_ROWS_TO_CHECK = 200
_FEWEST_TO_JUDGE = 4
_IF_ABSENT = {
    "method": "every entry counts as a GET",
    "status": "every entry counts as a success",
    "size": "every request is given a size of 1",
}


class LogReading:
    """Gathers from every file of that layout, so that a folder of short ones is judged whole."""

    def __init__(self, file: str, log_format: Format, hints: Hints) -> None:
        self.file = file
        """The first that was read so."""
        self.format = log_format.name
        self.fields = dict(log_format.fields)
        self.example: dict[str, str] = {}
        """What the first request has in each role."""
        self._hints = hints
        self._rows: list[Row] = []
        self._paths: set[str] = set()
        self._requests = 0

    @property
    def wants_rows(self) -> bool:
        return len(self._rows) < _ROWS_TO_CHECK

    def add_rows(self, rows: Sequence[Row | None]) -> None:
        """Entries of any kind, not only requests."""
        self._rows += filter(None, rows)

    def add_requests(self, first: Row, paths: list[str]) -> None:
        if not self.example:
            stamp, method, _, status, size, *_ = (str(value).strip() for value in first)
            values = stamp, method.partition(" ")[0], paths[0], status, size
            roles = "time", "method", "path", "status", "size"
            self.example = dict(zip(roles, values, strict=True))
        self._requests += len(paths)
        if len(self._paths) < 2:
            self._paths.update(paths)

    def doubts(self) -> Iterator[str]:
        yield from self._absences()
        if len(self._paths) == 1 and self._requests >= _FEWEST_TO_JUDGE:
            yield self._doubt("path", f"are all {quoted(min(self._paths))}")
        yield from self.misfits()

    def _absences(self) -> Iterator[str]:
        absent = [role for role in _IF_ABSENT if role not in {*self.fields, *self._hints.columns}]
        if absent:
            yield (
                f"has no {' or '.join(absent)} field, so "
                f"{' and '.join(_IF_ABSENT[role] for role in absent)}; name it with --field "
                f"{absent[0]}=NAME, or say {' '.join(f'--field {role}=none' for role in absent)}"
            )

    def misfits(self) -> Iterator[str]:
        """The fields whose values do not suit their roles."""
        if not self._rows:
            return
        _, methods, paths, codes, sizes, *_ = zip(*self._rows, strict=False)
        if not evidence.are_methods(methods) and not evidence.are_paths(methods):
            yield self._doubt("method", f"are no HTTP methods, such as {quoted(methods[0])}")
        if not evidence.are_statuses(codes, at_least=0.5):
            yield self._doubt("status", f"are no HTTP statuses, such as {quoted(codes[0])}")
        if any(str(size).startswith("+") for size in sizes):
            yield "has sizes with a +, which HAProxy logs before a download ends (option logasap)"
        in_bytes = "size" in self.fields and not unit_in_name(self.fields["size"])
        suspicion = evidence.Responses(paths, codes).suspicion(sizes)
        if suspicion and in_bytes and len(sizes) >= _FEWEST_TO_JUDGE:
            yield self._doubt("size", suspicion)

    def _doubt(self, role: str, finding: str) -> str:
        return (
            f"has its {role} read from {shown(self.fields[role])}, whose values {finding}; if that "
            f"is the wrong field, name the right one with --field {role}=NAME"
        )
