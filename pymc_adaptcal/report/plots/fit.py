"""The data, the predictions, and the emulator's error apart from the noise and the scatter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.field import MAX_SHOWN
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.outputs import error_at, part_outputs, scatter_at, thinned, values_at
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.plots.discrepancy import discrepancy_columns
from pymc_adaptcal.report.plots.series import Series, series_of
from pymc_adaptcal.report.schema import Emulated, Result

_Z = 1.96


def plot_fit(
    idata: Any,
    *,
    simulator: str | None = None,
    members: Sequence[Any] | None = None,
    groups: Sequence[str] | None = None,
    ax: Any = None,
    figsize: canvas.Size = None,
) -> Array:
    """Plot the data over the predictions, and the residuals beside the noise and the emulator's error.

    Each simulator, named output, observed variable and member gets its own pair of panels. So does each series
    of an output with a short axis, such as times × species. A discrepancy is drawn apart from the noise.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    simulator : str, optional
        The only one to show. By default all.
    members : list, optional
        With `each`, the labels of those to show. By default up to twelve, from the best fitted to the worst.
    groups : list of str, optional
        The observation groups of a PEST case to show. By default up to twelve: the worst fitted, then the forecasts'.
    ax : array of matplotlib axes, optional
        Where to draw, in the shape that is returned.
    figsize : tuple, optional

    Returns
    -------
    array of matplotlib axes, (series, 2)
        The predictions, then the residuals.
    """
    result = read_result(idata)
    simulators = result.some(simulator)
    if members is not None:
        members = np.atleast_1d(np.array(members, object)).tolist()
        if not members or not any(own.signature.members for own in simulators):
            raise ValueError("members must list some members of a simulator with `each`.")
    if groups is not None:
        groups = [groups] if isinstance(groups, str) else list(groups)
        if not groups or not any(own.signature.catalogue for own in simulators):
            raise ValueError("groups must list some observation groups of a PEST case.")
    panels = [(own, series) for own in simulators for series in series_of(result, own, members, groups)]
    size, across = ((6.6, 2.3), 1) if len(panels) == 1 else ((3.8, 2.3), 3) if len(panels) <= 6 else ((3.0, 1.5), 4)
    axes = canvas.stacks(len(panels), ax, figsize, size, across=across, heights=(2, 1))
    for own in simulators:
        ours = [(series, pair) for (owner, series), pair in zip(panels, axes, strict=True) if owner is own]
        discrepancies = list(discrepancy_columns(idata, result, own.signature.name))
        shown = [np.isin(s.index, [*own.field.index, *thinned(s.index, MAX_SHOWN)]) for s, _ in ours]
        index = np.unique(np.concatenate([s.index[rows] for (s, _), rows in zip(ours, shown, strict=True)]))
        columns = _columns(result, own, index) | {"shift": np.full(len(index), np.nan)}
        for outputs, found in discrepancies:
            held = np.isin(outputs, index)
            for name, values in found.items():
                columns[name][np.searchsorted(index, outputs[held])] = values[held]
        for (series, (top, bottom)), rows in zip(ours, shown, strict=True):
            places = np.searchsorted(index, series.index[rows])
            own_columns = {name: values[places] for name, values in columns.items()}
            x = series.places[rows]
            _predictions(top, own, series, x, own_columns)
            _residuals(bottom, series, x, own_columns, "residual ÷ noise" if len(panels) <= 6 else "residual")
            bottom.sharex(top)
            if series.names is not None:
                canvas.name_ticks(bottom, series.names)
            elif x.dtype.kind == "i":
                bottom.locator_params(axis="x", integer=True, min_n_ticks=1)
            elif x.dtype.kind == "M":
                canvas.date_ticks(bottom.xaxis)
    canvas.legend(axes, ax is None)
    return axes


def _columns(result: Result, own: Emulated, index: Array) -> dict[str, Array]:
    """All that is drawn, at these flat outputs, on the emulated scale."""
    emulator = own.emulator
    field = own.field
    held = np.isin(own.field.index, index)
    known = {
        "data": _as_measured(result, own),
        "noise": field.noise,
        "residual": field.residuals,
        "unit": field.resolution,
    }
    columns = {name: np.full(len(index), np.nan) for name in known}
    for name, values in known.items():
        columns[name][np.searchsorted(index, field.index[held])] = values[held]
    draws = values_at(emulator, thinned(own.component_draws, 500), index)
    columns |= dict(zip(("middle", "low", "high"), np.quantile(draws, [0.5, 0.025, 0.975], axis=0), strict=True))
    columns |= {"centre": draws.mean(axis=0), "sd": draws.std(axis=0), "error": error_at(emulator, own.draws, index)}
    if emulator.scatter:
        columns["mean"] = values_at(emulator, emulator.field.mean(thinned(own.draws, 200)), index).mean(axis=0)
        columns["scatter"] = scatter_at(emulator, emulator.scatter, own.draws, index)
    return columns


def _predictions(ax: Any, own: Emulated, series: Series, x: Array, c: dict[str, Array]) -> None:
    logged = own.signature.parts[series.key].transform == "log"
    natural = np.exp if logged else np.asarray
    if "scatter" in c:
        ends = natural(c["mean"] - _Z * c["scatter"]), natural(c["mean"] + _Z * c["scatter"])
        _band(ax, x, *ends, color=canvas.GREEN, alpha=0.2, label="scatter between runs, 95%")
    reach = _Z * np.hypot(c["noise"], c["sd"])
    middle = natural(c["middle"])
    _band(
        ax,
        x,
        natural(c["centre"] - reach),
        natural(c["centre"] + reach),
        color=canvas.GREY,
        alpha=0.3,
        label="noise, 95%",
    )
    own_ends = natural(c["low"]), natural(c["high"])
    if np.isnan(c["shift"]).all():
        _band(ax, x, *own_ends, color=canvas.BLUE, alpha=0.45, label="prediction, 95%")
    else:  # The simulator alone is then less sure than with its discrepancy, so it goes behind.
        _band(ax, x, *own_ends, color=canvas.BLUE, alpha=0.15, zorder=0.5, label="simulator, 95%")
        ends = natural(c["centre"] - _Z * c["sd"]), natural(c["centre"] + _Z * c["sd"])
        _band(ax, x, *ends, color=canvas.PURPLE, alpha=0.5, label="with the discrepancy, 95%")
    ax.plot(x, middle, "-" if len(x) > 1 else "_", color=canvas.BLUE, linewidth=1)
    _dots(ax, x, natural(c["data"]), label="data")
    wide = logged and middle.max() > 10 * middle.min()
    ax.set(ylabel=canvas.plain(own.signature.variable(series.key)), yscale="log" if wide else "linear")
    if wide:
        canvas.plain_ticks(ax.yaxis)
    ax.tick_params(labelbottom=False)
    canvas.title(ax, series.title)


def _residuals(ax: Any, series: Series, x: Array, c: dict[str, Array], label: str) -> None:
    if np.isnan(shift := c["shift"] / c["unit"]).all():
        ax.axhspan(-_Z, _Z, color=canvas.GREY, alpha=0.3, linewidth=0)
    else:
        sd = c["sd"] / c["unit"]
        _band(ax, x, shift - _Z * np.hypot(1.0, sd), shift + _Z * np.hypot(1.0, sd), color=canvas.GREY, alpha=0.3)
        _band(ax, x, shift - _Z * sd, shift + _Z * sd, color=canvas.PURPLE, alpha=0.5)
    if "scatter" in c:
        _band(ax, x, -_Z * c["scatter"] / c["unit"], _Z * c["scatter"] / c["unit"], color=canvas.GREEN, alpha=0.2)
    share = _Z * c["error"] / c["unit"]
    _band(ax, x, -share, share, color=canvas.ORANGE, alpha=0.7, label="emulator error, 95%")
    ax.plot(x, 0 * share, color=canvas.ORANGE, linewidth=0.6)
    _dots(ax, x, c["residual"])
    ax.set(xlabel=canvas.plain(series.label), ylabel=label)
    if len(x) == 1:
        ax.tick_params(bottom=False, labelbottom=False)


def _as_measured(result: Result, own: Emulated) -> Array:
    """The field's `values`, with an observed variable in their place wherever it is the same data.

    For a likelihood that is not Gaussian, `values` are those of an approximation, which hides outliers.
    """
    field = own.field
    data = own.field.values.copy()
    for key, index in part_outputs(own.signature).items():
        for name, variable in result.observed_data.items():
            seen = index[np.isin(own.observer[index], np.flatnonzero(np.array(result.assessment.observed) == name))]
            outputs = index.ravel() if variable.shape == index.shape else seen
            rows = np.isin(field.index, outputs) & np.isfinite(field.values)
            if variable.size == len(outputs) and rows.any():
                measured = variable.values.ravel()[np.searchsorted(outputs, field.index[rows])]
                if own.signature.parts[key].transform == "log":
                    measured = np.log(np.where(measured > 0, measured, np.nan))
                if np.mean(np.abs(measured - field.values[rows]) < field.noise[rows]) > 0.7:
                    data[rows] = measured
    return data


def _dots(ax: Any, x: Array, y: Array, **style: Any) -> None:
    ax.scatter(x, y, 14 if len(x) < 100 else 5, color=canvas.INK, linewidths=0, zorder=3, **style)


def _band(ax: Any, x: Array, low: Array, high: Array, **style: Any) -> None:
    """A band, and bars where it has no neighbour to reach."""
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if known.any():
        ax.fill_between(x, low, high, linewidth=0, **style)
    if alone.any():
        ax.vlines(x[alone], low[alone], high[alone], linewidth=5 if len(x) < 60 else 1.5, **style)
