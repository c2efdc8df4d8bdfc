"""The data, the predictions, and the emulator's error apart from the noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.report import _single as groups
from pymc_adaptcal.report.field import MAX_SHOWN, thinned
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.spec.signature import Signature

_MOST_SERIES = 6
_Z = 1.96


@dataclass(frozen=True, eq=False)
class _Layout:
    """Each flat output's series and place along it, and what to call them."""

    series: Array
    place: Array
    titles: list[str]
    label: str


def plot_fit(idata: Any, *, ax: Any = None, figsize: canvas.Size = None) -> Array:
    """Plot the data over the predictions, and the residuals beside the noise and the emulator's error.

    An output with a short axis, such as times × species, gets a pair of panels for each series.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    ax : array of matplotlib axes, optional
        Where to draw, in the shape that is returned.
    figsize : tuple, optional

    Returns
    -------
    array of matplotlib axes, (series, 2)
        The predictions, then the residuals.
    """
    emulator, field = groups.read_emulator(idata), groups.read_field(idata)
    signature, layout = emulator.signature, _layout(idata, emulator.signature)
    index = np.union1d(field["index"], thinned(np.arange(signature.size), MAX_SHOWN)).astype(int)
    draws, error = _predictions(idata, emulator, index)
    known = {name: np.full(len(index), np.nan) for name in ("values", "noise", "residuals", "resolution")}
    for name, values in known.items():
        values[np.searchsorted(index, field["index"])] = field[name]

    natural = np.exp if signature.transform == "log" else np.asarray
    centre, reach = draws.mean(axis=0), _Z * np.hypot(known["noise"], draws.std(axis=0))
    data = _as_measured(idata, signature, index, known["values"], known["noise"])
    middle, low, high = natural(np.quantile(draws, [0.5, 0.025, 0.975], axis=0))
    lone = len(layout.titles) == 1
    axes = canvas.stacks(len(layout.titles), ax, figsize, (6.6 if lone else 3.8, 2.3), across=3, heights=(2, 1))
    for series, (top, bottom) in enumerate(axes):
        rows = np.flatnonzero(layout.series[index] == series)
        rows = rows[np.argsort(layout.place[index[rows]], kind="stable")]
        x, dot = layout.place[index[rows]], 14 if len(rows) < 100 else 5
        noisy = natural(centre - reach)[rows], natural(centre + reach)[rows]
        _band(top, x, *noisy, color=canvas.GREY, alpha=0.3, label="noise, 95%")
        _band(top, x, low[rows], high[rows], color=canvas.BLUE, alpha=0.45, label="prediction, 95%")
        top.plot(x, middle[rows], "-" if len(x) > 1 else "_", color=canvas.BLUE, linewidth=1)
        top.scatter(x, natural(data[rows]), dot, color=canvas.INK, linewidths=0, zorder=3, label="data")
        wide = signature.transform == "log" and len(rows) and middle[rows].max() > 10 * middle[rows].min()
        top.set(ylabel=signature.name, yscale="log" if wide else "linear")
        if wide:
            canvas.plain_ticks(top.yaxis)
        top.tick_params(labelbottom=False)
        canvas.title(top, layout.titles[series])

        share = _Z * (error / known["resolution"])[rows]
        bottom.sharex(top)
        bottom.axhspan(-_Z, _Z, color=canvas.GREY, alpha=0.3, linewidth=0)
        _band(bottom, x, -share, share, color=canvas.ORANGE, alpha=0.7, label="emulator error, 95%")
        bottom.plot(x, 0 * share, color=canvas.ORANGE, linewidth=0.6)
        bottom.scatter(x, known["residuals"][rows], dot, color=canvas.INK, linewidths=0, zorder=3)
        bottom.set(xlabel=layout.label, ylabel="residual ÷ noise")
        if x.dtype.kind == "i":
            bottom.locator_params(axis="x", integer=True, min_n_ticks=1)
    canvas.legend(axes, ax is None)
    return axes


def _predictions(idata: Any, emulator: Emulator, index: Array) -> tuple[Array, Array]:
    """Posterior draws of some outputs, and the emulator's standard deviation there, without forming the rest."""
    basis, (rows, columns) = emulator.basis, np.divmod(index, emulator.signature.run_size)
    sites, vectors = emulator.signature.site_index[rows], basis.vectors[:, columns]
    components = thinned(groups.read_draws(idata, "components"), 500)
    draws = np.einsum("sjn,jn->sn", components[..., sites], vectors) + basis.offset[columns]
    relative = emulator.field.moments(thinned(groups.read_draws(idata), 100), full=False)[1].mean(axis=0)
    return draws, np.sqrt(relative[sites] * (emulator.variances @ vectors**2) + basis.leftover[columns])


def _as_measured(idata: Any, signature: Signature, index: Array, values: Array, noise: Array) -> Array:
    """An observed variable in place of `values`, if it is the same data.

    For a likelihood that is not Gaussian, `values` are those of an approximation, which hides outliers.
    """
    observed = groups.read_group(idata, "observed_data") if "observed_data" in idata else {}
    for variable in observed.values():
        if variable.shape == signature.shape and np.isfinite(values).any():
            measured = np.where(np.isfinite(values), variable.values.ravel()[index], np.nan)
            if signature.transform == "log":
                measured = np.log(np.where(measured > 0, measured, np.nan))
            if np.mean((np.abs(measured - values) < noise)[np.isfinite(values)]) > 0.7:
                return measured
    return values


def _layout(idata: Any, signature: Signature) -> _Layout:
    posterior, shape, flat = groups.read_group(idata, "posterior"), signature.shape, np.arange(signature.size)
    dims = posterior[signature.name].dims[2:] if signature.name in posterior else [""] * len(shape)
    names = [str(dim) if dim and not str(dim).startswith(f"{signature.name}_dim_") else None for dim in dims]
    x = np.squeeze(signature.x) if signature.x is not None else np.empty(0)

    def coordinate(axis: int, may_be_x: bool) -> tuple[str, Array]:
        if may_be_x and x.shape == (shape[axis],) and (signature.pointwise or len(np.unique(x)) == len(x)):
            return names[axis] or "x", x
        if (name := names[axis]) and name in posterior.coords:
            return name, posterior[name].values
        return names[axis] or "index", np.arange(shape[axis])

    long = [axis for axis, length in enumerate(shape) if length > 1]
    along = max(long, key=shape.__getitem__, default=None)
    if along is None or len(long) > 2 or signature.size > _MOST_SERIES * shape[along]:
        return _Layout(0 * flat, flat, [""], "output, flattened")
    label, places = coordinate(along, not signature.pointwise or along == 0)
    if places.dtype.kind not in "iufM":
        places = np.arange(len(places))
    position = np.unravel_index(flat, shape)
    if len(long) == 1:
        return _Layout(0 * flat, places[position[along]], [""], label)
    other = sum(long) - along
    name, values = coordinate(other, signature.pointwise and other == 0)
    titles = [f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}" for value in values]
    return _Layout(position[other], places[position[along]], titles, label)


def _band(ax: Any, x: Array, low: Array, high: Array, **style: Any) -> None:
    """A band, and bars where it has no neighbour to reach."""
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if known.any():
        ax.fill_between(x, low, high, linewidth=0, **style)
    if alone.any():
        ax.vlines(x[alone], low[alone], high[alone], linewidth=5 if len(x) < 60 else 1.5, **style)
