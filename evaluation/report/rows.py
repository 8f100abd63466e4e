"""A comparison as rows: in words for the terminal and the page, in full for a spreadsheet."""

from collections.abc import Iterator
from typing import NamedTuple

from whittlecdn.evaluation.client_speeds import LOAD_BALANCER
from whittlecdn.evaluation.growth import Stability
from whittlecdn.evaluation.ranking import Entry, Ranking
from whittlecdn.scheduling.csv_text import csv_text
from whittlecdn.scheduling.units import figure, format_rate, format_size
from whittlecdn.workload.result import with_interval

_NOTABLE_ERROR = 1e-3
_BOUND_NOTE = (
    "The bound is a cost that no scheduler can beat on these requests, even one that knows every "
    "size and the future. The best that can be reached may be well above it."
)
_OUTAGE_NOTE = "The bound ignores the outages, so it still holds, but it is looser than usual."
_CSV_FIELDS = [name for name, field in Entry.model_fields.items() if not field.exclude]


class TextTable(NamedTuple):
    """A table in words, whose first column holds names."""

    headings: list[str]
    rows: list[list[str]]


def tables(ranking: Ranking) -> list[TextTable]:
    every = client_speed_table(ranking), policy_table(ranking), cache_table(ranking)
    return [table for table in every if table]


def policy_table(ranking: Ranking) -> TextTable:
    gap = "over optimal" if ranking.gap_to == "optimal" else "over best"
    rows = [[name, *_cells(entry)] for name, entry in ranking.policies.items()]
    if bound := ranking.bound:
        cells = figure(bound.cost, 5), "–", "–", figure(bound.mean_time, 3), "–", "–"
        rows.append(["(bound)", *cells])
    return TextTable(["policy", "cost", "± 95%", gap, "mean time", "p99 time", "slowdown"], rows)


def client_speed_table(ranking: Ranking) -> TextTable | None:
    rows = [
        [
            format_rate(speed.client_rate) if speed.client_rate else "unlimited",
            figure(speed.in_servers),
            f"{figure(speed.balancer_time, 3)} s",
            f"{figure(speed.policy_time, 3)} s",
            f"{speed.ratio:.2f}",
        ]
        for speed in ranking.client_speeds
    ]
    headings = [
        "client's rate",
        "× a server",
        LOAD_BALANCER.name,
        str(ranking.recommended),
        "ratio",
    ]
    return TextTable(headings, rows) if rows else None


def cache_table(ranking: Ranking) -> TextTable | None:
    if not ranking.cache:
        return None
    rows = [[format_size(s.cache_size), f"{s.saved_share:.1%}"] for s in ranking.cache.sizes]
    return TextTable(["cache size", "bytes saved"], rows)


def notes(ranking: Ranking) -> list[str]:
    runs = f"{ranking.replications} × {figure(ranking.duration, 5)} s"
    delay = f", delay {ranking.delay:g} s" if ranking.delay else ""
    return [
        *_cache_notes(ranking),
        f"Simulated: {runs}, order {ranking.experiment.discipline}{delay}, "
        f"seed {ranking.seed}, the same requests for every policy. "
        "Times are in seconds and always simulated.",
        "Slowdown is that of the largest 1% of requests: their time ÷ their time alone on "
        "the network.",
        *([_BOUND_NOTE] if ranking.bound else []),
        *([_OUTAGE_NOTE] if ranking.bound and ranking.experiment.scenario.outages else []),
        *(
            f"{name} beats optimal because it knows the requests' sizes, and optimal does not."
            for name, entry in ranking.policies.items()
            if (entry.gap or 0) + (entry.gap_ci95 or 0) < 0 and not entry.undecided
        ),
        *(
            f"The cut-offs may have moved the cost of {name} by {figure(entry.error, 2)}."
            for name, entry in ranking.policies.items()
            if entry.error and entry.error > _NOTABLE_ERROR * abs(entry.cost or 0)
        ),
        *(f"No {name}: {reason}." for name, reason in ranking.skipped.items()),
        *(f"Warning: {warning}" for warning in ranking.warnings),
    ]


def as_csv(ranking: Ranking) -> str:
    entries = ranking.policies.items()
    rows = ([name, *entry.model_dump().values(), ranking.version] for name, entry in entries)
    return csv_text([["policy", *_CSV_FIELDS, "version"], *rows])


def estimate(
    value: float | None, stability: Stability, digits: int, ci95: float | None = None
) -> str:
    """A figure with its interval, or else marked as only a lower estimate."""
    if value is not None and stability is Stability.UNDECIDED:
        return f"≥ {figure(value, digits)}"
    return with_interval(value, ci95, digits)


def _cache_notes(ranking: Ranking) -> Iterator[str]:
    if not (cache := ranking.cache):
        return
    yield "All times and costs are for misses, as if nothing were cached."
    yield (
        f"The log asks for {format_size(cache.requested_bytes)}, of which "
        f"{format_size(cache.distinct_bytes)} are distinct. A cache of "
        f"{format_size(cache.sizes[-1].cache_size)} holds them all, so no larger one saves more. "
        "Each cache starts empty, and no file changes."
    )
    if cache.replayed_share < 1:
        yield (
            "The savings are estimated from a sample of the paths, which has "
            f"{figure(100 * cache.replayed_share, 3)}% of the requests."
        )


def _cells(entry: Entry) -> list[str]:
    simulated = (entry.simulation or entry).stability
    return [
        estimate(entry.cost, entry.stability, 5) if entry.stable else str(entry.stability),
        "exact" if entry.method == "exact" else figure(None if entry.undecided else entry.ci95, 2),
        str(entry.stability) if entry.undecided else _gap(entry),
        estimate(entry.mean_time, simulated, 3, entry.mean_time_ci95),
        estimate(entry.p99_time, simulated, 3, entry.p99_time_ci95),
        estimate(entry.largest_slowdown, simulated, 3),
    ]


def _gap(entry: Entry) -> str:
    if entry.gap is None:
        return "–"
    spread = "" if entry.gap_ci95 is None else f" ± {100 * entry.gap_ci95:,.1f}"
    return f"{100 * entry.gap:,.1f}{spread}%"
