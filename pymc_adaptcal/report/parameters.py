"""Each parameter's estimate, interval and narrowing, as a table that stays short."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.report.catalogue import parameter_groups
from pymc_adaptcal.report.field import thinned
from pymc_adaptcal.report.schema import Parameters, Result

HEADER = "Parameter", "Median", "95% interval", "Width ÷ prior's"
_MAX_GROUPS = 40
_ENDS = [0.025, 0.975]
_MAX_ROWS, _MAX_ENTRIES = 16, 4
_MAX_SCALES = 64
"""A longer variable than `_MAX_ENTRIES` is listed up to this size if it is positive, as a noise for each series is."""


class _TableRow(NamedTuple):
    cells: tuple[str, str, str, str]
    ratio: float
    entries: int = 1


def width_ratios(parameters: Parameters) -> Array:
    """The 95% interval's width over the prior's, on a logarithmic scale where that suits the prior. NaN if constant."""
    scale = Scale.of_prior(parameters.prior)
    after, before = (np.ptp(np.quantile(scale(v), _ENDS, axis=0), axis=0) for v in (parameters.draws, parameters.prior))
    return np.divide(after, before, out=np.full(len(after), np.nan), where=before > 0)


def parameter_table(result: Result) -> xr.Dataset:
    """The simulators' parameters, then the model's other small free variables, whose priors are not kept."""
    own = result.parameters
    others = dict(_other_variables(result))
    labels = [*own.labels, *others]
    columns = [*own.draws.T, *others.values()]
    low, high, median = np.transpose([np.quantile(column, [*_ENDS, 0.5]) for column in columns])
    ratios = np.append(width_ratios(own), np.full(len(labels) - len(own.labels), np.nan))
    figures = {"median": median, "low": low, "high": high, "width_ratio": ratios}
    if (groups := parameter_groups(result)) is not None:
        figures["group"] = np.array([*groups, *(label.partition("[")[0] for label in others)], str)
    return xr.Dataset({name: ("parameter", values) for name, values in figures.items()}, {"parameter": labels})


def restated(result: Result) -> tuple[str, ...]:
    """The other variables that only restate a simulator's parameter, as its logarithm does: their draws are in the
    same order, or in the opposite one."""

    def ranks(values: Array) -> bytes:
        return np.argsort(values[:200], kind="stable").tobytes()

    known = {ranks(column) for column in result.parameters.draws.T if np.ptp(column[:200]) > 0}
    others = _other_variables(result)
    return tuple(label for label, values in others if len(values) > 20 and {ranks(values), ranks(-values)} & known)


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


def effects(result: Result, which: Array) -> Array:
    """The whitened sum of squares by which the output typically moves when each of these parameters goes to the
    far parts of its prior."""
    suite = result.suite
    parameters = result.parameters
    simulators = result.simulators.values()
    count = int(np.clip(1e10 / (suite.cost * len(which)), 1, 16))
    theta = thinned(np.hstack([own.draws for own in simulators]), count)
    precision = np.concatenate([own.precision for own in simulators])
    here = suite.mean(theta)
    found = []
    for parameter in which:
        sizes = []
        for end in np.quantile(parameters.prior[:, parameter], [0.1, 0.9]):
            there = suite.mean(np.where(parameters.of_column == parameter, end, theta))
            sizes.append(np.median((suite.expand(there) - suite.expand(here)) ** 2 @ precision))
        found.append(max(sizes))
    return np.array(found)


def percent(ratio: float) -> str:
    return "" if np.isnan(ratio) else f"{ratio:.0%}" if ratio >= 0.0995 else f"{100 * ratio:.2g}%"


def _other_variables(result: Result) -> Iterator[tuple[str, Array]]:
    """The labels and draws of the small free variables that are not parameters of a simulator."""
    own = result.parameters
    taken = {label.partition("[")[0] for label in own.labels}
    for name in result.assessment.free:
        if name in result.posterior and name not in taken:
            variable = result.posterior[name]
            dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
            if any(set(variable[dim].values) == set(own.labels) for dim in dims):  # As a PEST case's `par_z`.
                continue
            size = np.prod([variable.sizes[dim] for dim in dims])
            if size <= _MAX_ENTRIES or (size <= _MAX_SCALES and variable.min() > 0):
                for index, values in _entries(variable, dims):
                    if not any(np.array_equal(values, column) for column in own.draws.T):
                        yield f"{name}[{index}]" if dims else name, values.astype(float)


def _entries(variable: xr.DataArray, dims: list[Any]) -> Iterator[tuple[str, Array]]:
    values = variable.transpose(*dims, ...).values
    for index in np.ndindex(values.shape[: len(dims)]):
        yield ",".join(map(str, index)), values[index].ravel()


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
