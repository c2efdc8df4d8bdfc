"""The summary's tables as rows of text, which stay few however many parameters there are."""

from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.wording import percent

HEADER = "Parameter", "Median", "95% interval", "Width ÷ prior's"
_MAX_ROWS, _MAX_GROUPS = 16, 40
_MAX_ENTRIES = 4
"""In a long table, a simulator's longer vector takes one row."""


class _TableRow(NamedTuple):
    cells: tuple[str, str, str, str]
    ratio: float
    entries: int = 1


def table_rows(table: Any) -> list[tuple[str, ...]]:
    """A DataFrame of `parameter_table` as text. If it is long, a vector or a group takes one row, and only the
    simulators' parameters that were narrowed most and least are kept. The noise and other variables all stay,
    entry by entry unless one alone would fill the table."""
    rows = []
    grouped = "group" in table
    for name, group in table.groupby(
        table["group"] if grouped else table.index.str.partition("[").get_level_values(0), sort=False
    ):
        entries = list(group.itertuples())
        of_simulator = not all(np.isnan(entry.width_ratio) for entry in entries)
        if len(table) > _MAX_ROWS and len(entries) > (_MAX_ENTRIES if of_simulator else _MAX_ROWS):
            medians, ratios = np.array([(entry.median, entry.width_ratio) for entry in entries]).T
            spans = f"{medians.min():.3g} to {medians.max():.3g}", "", _percent_span(ratios)
            rows.append(_TableRow((f"{name} ({len(entries)} entries)", *spans), float(np.median(ratios)), len(entries)))
        else:
            rows += [_TableRow((*_estimate(entry), percent(entry.width_ratio)), entry.width_ratio) for entry in entries]
    others = [row for row in rows if np.isnan(row.ratio)]
    ranked = sorted((row for row in rows if not np.isnan(row.ratio)), key=lambda row: row.ratio)
    if len(rows) > (_MAX_GROUPS if grouped else _MAX_ROWS) and len(hidden := ranked[6:-6]) > 1:
        count = sum(row.entries for row in hidden)
        span = _percent_span(np.array([row.ratio for row in hidden]))
        rows = [*ranked[:6], _TableRow((f"({count} more)", "", "", span), np.nan), *ranked[-6:], *others]
    return [row.cells for row in rows]


def forecast_rows(table: Any) -> list[tuple[str, ...]]:
    """A `forecast_table` as text, with its header."""
    rest = [(f"({len(table) - _MAX_GROUPS} more)", "", "")] * (len(table) > _MAX_GROUPS)
    return [("Forecast", *HEADER[1:3]), *map(_estimate, table[:_MAX_GROUPS].itertuples()), *rest]


def fit_rows(table: Any) -> list[tuple[str, ...]]:
    """Likewise, a `fit_table`, the worst fitted group first."""
    ranked = table.sort_values("residual_to_noise", ascending=False, kind="stable")
    rows = [(str(group), f"{count}", f"{ratio:.2f}") for group, count, ratio in ranked[:_MAX_ROWS].itertuples()]
    rest = [(f"({len(table) - len(rows)} more)", f"{ranked['data'][len(rows) :].sum()}", "")] * (len(table) > len(rows))
    return [("Observation group", "Data", "Residuals ÷ noise"), *rows, *rest]


def _estimate(entry: Any) -> tuple[str, str, str]:
    """With the digits that the interval's width calls for."""
    size = max(abs(entry.low), abs(entry.high))
    width = entry.high - entry.low
    digits = int(np.clip(np.floor(np.log10(size)) - np.floor(np.log10(width)) + 2, 3, 12)) if width > 0 else 3
    median, low, high = (f"{value:#.{digits}g}".rstrip(".") for value in (entry.median, entry.low, entry.high))
    return entry.Index, median, f"{low} to {high}"


def _percent_span(ratios: Array) -> str:
    known = ratios[np.isfinite(ratios)]
    return f"{percent(known.min())} to {percent(known.max())}" if len(known) else ""
