"""A sweep as rows: in words for the terminal and a notebook, in full for a spreadsheet."""

from whittlecdn.evaluation.report.rows import TextTable, estimate
from whittlecdn.evaluation.sweeps.series import METRICS, Series, SweepRow
from whittlecdn.scheduling.csv_text import csv_text
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.units import figure, format_rate


def tables(series: Series) -> list[TextTable]:
    """A search's own steps are left to the CSV file."""
    every = [] if series.searched else [_table(series, series.rows, series.varied)]
    if series.target:
        others = [name for name in series.varied if name != "capacity"]
        every.append(_table(series, series.least_capacity, others, least=True))
    return every


def notes(series: Series) -> list[str]:
    durations = [row.duration for row in series.rows if row.duration]
    reasons = dict.fromkeys((row.policy, row.skipped) for row in series.rows if row.skipped)
    lines = []
    if series.target:
        among = "to within 1%" if series.searched else "of those given"
        lines.append(
            f"The least capacity, {among}, that keeps to {series.target} with its whole "
            "interval. It is a factor on every server's rate."
        )
    if durations:
        span = dict.fromkeys(figure(end(durations)) for end in (min, max))
        floor = f", floor {series.floor:g}" if series.floor else ""
        lines.append(
            f"Simulated: {series.replications} × {' to '.join(span)} s, order "
            f"{Discipline(series.order, series.guard)}{floor}, seed {series.seed}, the same "
            "requests for every policy. Times are in seconds, and ± is half a 95% interval."
        )
    if any("≥" in cell for table in tables(series) for row in table.rows for cell in row):
        lines.append("≥ marks a run that was too short to tell whether the policy keeps up.")
    return [
        *lines,
        *(f"Skipped {name}: {reason}." for name, reason in reasons),
        *(f"Warning: {warning}" for warning in series.warnings),
    ]


def as_csv(series: Series) -> str:
    rows = ([*row.model_dump().values(), series.version] for row in series.rows)
    return csv_text([[*SweepRow.model_fields, "version"], *rows])


def setting_name(name: str) -> str:
    return name.replace("_", " ")


def setting_value(series: Series, name: str, value: float | None) -> str:
    if name == "client_rate":
        if value is None:
            return "unlimited"
        return format_rate(value) if series.in_bytes else figure(value)
    return figure(value) + (" s" if name == "delay" else "")


def _table(
    series: Series, rows: list[SweepRow], varied: list[str], *, least: bool = False
) -> TextTable:
    shown = [name for name in SweepRow.model_fields if name in varied]
    headings = ["policy", *map(setting_name, shown), *(["least capacity"] if least else [])]
    lines = []
    for row in rows:
        cells = [row.policy, *(setting_value(series, n, getattr(row, n)) for n in shown)]
        if least:
            cells.append(figure(row.capacity) if row.meets_target else f"over {row.capacity:g}")
        lines.append(cells + _figures(row))
    return TextTable(headings + [metric.label for metric in METRICS.values()], lines)


def _figures(row: SweepRow) -> list[str]:
    if row.cost is None or not row.stability:
        return [str(row.stability or "skipped"), "–", "–"]
    measured = (row.measured(metric) for metric in METRICS.values())
    return [estimate(value, row.stability, 4, half_width) for value, half_width in measured]
