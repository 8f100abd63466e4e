"""A comparison as rows: in words for the terminal and the page, in full for a spreadsheet."""

import csv
import io

from whittlecdn.evaluation.ranking import Entry, Ranking
from whittlecdn.scheduling.units import figure

_NOTABLE_ERROR = 1e-3
_CSV_FIELDS = [name for name, field in Entry.model_fields.items() if not field.exclude]


def headings(ranking: Ranking) -> list[str]:
    gap = "over optimal" if ranking.gap_to == "optimal" else "over best"
    return ["policy", "cost", "± 95%", gap, "mean time", "p99 time", "slowdown"]


def rows(ranking: Ranking) -> list[list[str]]:
    return [[name, *_cells(entry)] for name, entry in ranking.policies.items()]


def notes(ranking: Ranking) -> list[str]:
    runs = f"{ranking.replications} × {figure(ranking.duration, 5)} s"
    delay = f", delay {ranking.delay:g} s" if ranking.delay else ""
    return [
        f"Simulated: {runs}, order {ranking.experiment.discipline}{delay}, "
        f"seed {ranking.seed}, the same requests for every policy. "
        "Times are in seconds and always simulated.",
        "Slowdown is that of the largest 1% of requests: their time ÷ their time alone on "
        "the network.",
        *(
            f"The cut-offs may have moved the cost of {name} by {figure(entry.error, 2)}."
            for name, entry in ranking.policies.items()
            if entry.error and entry.error > _NOTABLE_ERROR * abs(entry.cost or 0)
        ),
        *(f"No {name}: {reason}." for name, reason in ranking.skipped.items()),
        *(f"Warning: {warning}" for warning in ranking.warnings),
    ]


def as_csv(ranking: Ranking) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["policy", *_CSV_FIELDS, "version"])
    for name, entry in ranking.policies.items():
        # A spreadsheet would run a name that starts like a formula.
        label = f"'{name}" if name.startswith(tuple("=+-@\t\r")) else name
        writer.writerow([label, *entry.model_dump().values(), ranking.version])
    return text.getvalue()


def _cells(entry: Entry) -> list[str]:
    return [
        figure(entry.cost, 5) if entry.stable else "unstable",
        entry.method if entry.ci95 is None else figure(entry.ci95, 2),
        _gap(entry),
        *(figure(value, 3) for value in (entry.mean_time, entry.p99_time, entry.largest_slowdown)),
    ]


def _gap(entry: Entry) -> str:
    if entry.gap is None:
        return "–"
    spread = "" if entry.gap_ci95 is None else f" ± {100 * entry.gap_ci95:,.1f}"
    return f"{100 * entry.gap:,.1f}{spread}%"
