"""The bands of a forecast, with the data."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.graph.scenario import axis_along_x
from pymc_adaptcal.report.catalogue import output_names
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.like import measurements_in
from pymc_adaptcal.report.outputs import labels_of, part_outputs, thinned
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.spec.alignment import arranged
from pymc_adaptcal.spec.labels import Axis
from pymc_adaptcal.spec.matching import places_among

_SAMPLE = ("chain", "draw")
_MAX_PANELS = 12


class _Data(NamedTuple):
    """The calibration's data: their `values`, and by the name of each axis their `labels` on it. `x` are their places
    along the axis `along`, by the simulator's x if that is a vector."""

    values: Array
    labels: dict[str, Array]
    along: str | None
    x: Array | None


def plot_forecast(
    draws: xr.DataArray | xr.Dataset,
    idata: Any = None,
    *,
    observed: Any = None,
    prob: float = 0.9,
    ax: Any = None,
    figsize: canvas.Size = None,
) -> Array:
    """Plot the median and the bands of a forecast or a prediction, with the data.

    Each variable gets a panel, and so does each series or PEST group, up to twelve. For others, select from `draws`.

    Parameters
    ----------
    draws : xarray.DataArray or xarray.Dataset
        What `forecast` or `predict` returned.
    idata : InferenceData or DataTree, optional
        The result that they came from, whose data are then drawn too.
    observed : array_like or mapping, optional
        Measurements to compare with, in the shape of one draw or with its labels. For a Dataset, give them by name.
    prob : float
        The share that the outer band holds. The inner one holds half.
    ax : array of matplotlib axes, optional
        Where to draw, one for each panel.
    figsize : tuple, optional

    Returns
    -------
    array of matplotlib axes, (panels,)
    """
    if not isinstance(draws, xr.DataArray | xr.Dataset) or not set(_SAMPLE) <= set(draws.dims):
        raise TypeError(
            "draws must be what `forecast` or `predict` returned, by chain and draw. The result goes second."
        )
    if not 0.5 < prob < 1:
        raise ValueError(f"prob must lie between 0.5 and 1, not {prob}.")
    result = None if idata is None else read_result(idata)
    panels = []
    for array in draws.data_vars.values() if isinstance(draws, xr.Dataset) else [draws]:
        array = array.transpose(*_SAMPLE, ...)
        array = array.rename({f"{dim}_x": "x" for dim in array.dims if f"{dim}_x" in array.coords})
        later = observed.get(array.name) if isinstance(draws, xr.Dataset) and observed is not None else observed
        array = array.assign_coords(_observed=(array.dims[2:], _aligned(later, array)))
        data = None if result is None else _data_for(idata, result, array)
        along = _axis_of(array, data)
        parts = _by_group(array, result, along) if result and along else [array]
        panels += [(series, along, data) for part in parts for series in _series(part, along)]
    axes = canvas.wrapped(len(panels), ax, figsize, (6.6, 3.0) if len(panels) == 1 else (3.8, 2.4), across=3)
    for panel, (series, along, data) in zip(axes, panels, strict=True):
        _draw(panel, series, along, data, prob)
    canvas.legend(axes, ax is None)
    return axes


def _aligned(observed: Any, array: xr.DataArray) -> Array:
    shape = array.shape[2:]
    if observed is None:
        return np.full(shape, np.nan)
    axes = [
        Axis(dim, None if _counts(array, dim) else tuple(array[dim].values), array.sizes[dim]) for dim in array.dims[2:]
    ]
    values = arranged(observed, axes, gaps=True).values
    if values.shape != shape:
        raise ValueError(f"observed has shape {values.shape}, but a draw of {array.name!r} has {shape}.")
    return values


def _counts(array: xr.DataArray, dim: Any) -> bool:
    """Whether the axis has neither a name nor labels of its own."""
    return "_dim_" in str(dim) and np.array_equal(array[dim], np.arange(array.sizes[dim]))


def _axis_of(array: xr.DataArray, data: _Data | None) -> Any:
    """That of the times or places: of x if it is known, and otherwise the longest."""
    if "x" in array.coords and array["x"].ndim == 1:
        return array["x"].dims[0]
    if data and data.along in array.dims:
        return data.along
    return max(array.dims[2:], key=lambda dim: (array[dim].dtype.kind in "fM", array.sizes[dim]), default=None)


def _by_group(array: xr.DataArray, result: Result, along: Any) -> list[xr.DataArray]:
    """A PEST case's outputs, cut into its observation groups, whose units differ."""
    for own in result.simulators.values():
        if own.signature.catalogue:
            group_of = dict(zip(output_names(result, own), own.signature.catalogue.output_groups, strict=True))
            groups = np.array([group_of.get(name, "") for name in array[along].values])
            if all(groups):
                shown = thinned(np.array(list(dict.fromkeys(groups))), _MAX_PANELS)
                return [array.isel({along: groups == group}).assign_coords(group=group) for group in shown]
    return [array]


def _series(array: xr.DataArray, along: Any) -> Iterator[xr.DataArray]:
    others = [dim for dim in array.dims[2:] if dim != along]
    for cell in thinned(np.array(list(np.ndindex(*(array.sizes[dim] for dim in others))), int), _MAX_PANELS):
        yield array.isel(dict(zip(others, cell, strict=True)))


def _data_for(idata: Any, result: Result, array: xr.DataArray) -> _Data | None:
    """Those of the observed variable that the draws are like, or else of the only output that can be meant."""
    like = measurements_in(idata, result).get(str(array.name))
    parts = [(own, key) for own in result.simulators.values() for key in own.signature.parts]
    if like and not like.refusal:
        simulator, key = next(iter(like.outputs.values()))
        own = result.simulators[str(simulator)]
        index = like.index
        values = like.data
    else:
        named = [(o, k) for o, k in parts if array.name == o.signature.variable(k) or str(array.name).endswith(f"_{k}")]
        if len(named or parts) != 1:
            return None
        ((own, key),) = named or parts
        outputs = part_outputs(own.signature)[key].ravel()
        held = np.isin(own.field.index, outputs)
        index = np.searchsorted(outputs, own.field.index[held])
        values = own.field.values[held]
        values = np.exp(values) if own.signature.parts[key].transform == "log" else values
    signature = own.signature
    part = own.signature.parts[key]
    dims, coords = labels_of(signature, key, result.posterior)
    positions = np.unravel_index(index, part.shape or (1,))
    labels = {
        dim: np.asarray(coords.get(dim, range(n)))[at] for dim, n, at in zip(dims, part.shape, positions, strict=False)
    }
    axis = axis_along_x(signature, part)
    x = signature.x[positions[axis]] if axis is not None and signature.x.ndim == 1 else None
    # Axes that the forecast names otherwise go by their order.
    ours = [dim for dim in dims if dim not in array.coords]
    theirs = [str(dim) for dim in array.dims[2:] if dim not in dims]
    names = dict(zip(ours, theirs, strict=True)) if len(ours) == len(theirs) else {}
    along = None if axis is None else names.get(dims[axis], dims[axis])
    return _Data(values, {names.get(dim, dim): found for dim, found in labels.items()}, along, x)


def _draw(ax: Any, series: xr.DataArray, along: Any, data: _Data | None, prob: float) -> None:
    values = series.values.reshape(series.sizes["chain"] * series.sizes["draw"], -1)
    by_x = "x" in series.coords and series["x"].dims == (along,)
    x = series["x"].values if by_x else np.zeros(1) if along is None else series[along].values
    lined = x.dtype.kind in "iufMm" and len(x) > 1
    order = np.argsort(x, kind="stable") if lined else np.arange(len(x))
    x = x if lined else np.array([canvas.plain(str(item)) for item in x])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Past the end of a curve, all draws are NaN.
        ends = np.nanquantile(values, [0.5 - prob / 2, 0.25, 0.5, 0.75, 0.5 + prob / 2], axis=0)
    ends = np.where(np.isnan(values).mean(axis=0) > 0.5, np.nan, ends)[:, order]
    for low, high, alpha, share in [(ends[0], ends[4], 0.22, prob), (ends[1], ends[3], 0.4, 0.5)]:
        style = {"color": canvas.BLUE, "alpha": alpha, "label": f"{share:.0%} of the draws"}
        if lined:
            ax.fill_between(x[order], low, high, linewidth=0, **style)
        else:
            ax.vlines(x, low, high, linewidth=8, **style)
    ax.plot(x[order], ends[2], "-" if lined else "_", color=canvas.BLUE, linewidth=1, label="median")

    chosen = {str(name): c.item() for name, c in series.coords.items() if not c.ndim and name not in ("x", "_observed")}
    if data and along in data.labels:
        rows = np.ones(len(data.values), bool)
        for dim in chosen.keys() & data.labels.keys():
            rows &= places_among([series[dim].values[()]], list(data.labels[dim])) == 0
        labels = data.labels[along]
        if "group" in chosen and not lined:
            rows &= np.isin(labels, series[along])
        places = (
            data.x if data.x is not None and (by_x or ("_dim_" in along and not _counts(series, along))) else labels
        )
        places = places if lined else np.array([canvas.plain(str(item)) for item in places])
        if (places.dtype.kind == "M") == (x.dtype.kind == "M"):
            _dots(ax, places[rows], data.values[rows], canvas.INK, "data")
    if np.isfinite(later := series["_observed"].values.ravel()).any():
        _dots(ax, x, later, canvas.RED, "observed, not fitted")
    ax.set(
        xlabel=canvas.plain("x" if by_x and "_dim_" in along else along or ""), ylabel=canvas.plain(str(series.name))
    )
    if x.dtype.kind == "M":
        canvas.date_ticks(ax.xaxis)
    elif along is None:
        ax.set_xticks([])
    elif "group" in chosen and not lined:
        canvas.name_ticks(ax, series[along].values)
    canvas.title(ax, ", ".join(f"{dim} = {value}" for dim, value in chosen.items()))


def _dots(ax: Any, x: Array, y: Array, color: str, label: str) -> None:
    ax.scatter(x, y, 14 if len(x) < 100 else 4, color=color, linewidths=0, zorder=3, label=label)
