"""`plot_field`: maps of what the data say of a field."""

from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.access import by_draw, read_group
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.schema import Result


def plot_field(
    idata: Any, var_name: str | None = None, *, x: Any = None, ax: Any = None, figsize: canvas.Size = None
) -> Array:
    """The posterior mean and sd of a 1-D or 2-D variable, and how far the data narrowed it.

    A simulator's parameter that is emulated by its logarithm is shown as its log₁₀.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    var_name : str, optional
        A parameter of a simulator, by default the largest. Or another variable of the posterior, whose narrowing is
        shown only if the result has a `prior` group with it, as from `pymc.sample_prior_predictive`.
    x : array_like, optional
        The places of a 1-D variable's n values: (n,) along a line, or (n, 2) on a mesh.
    ax : array of matplotlib axes, optional
        One for each panel.
    figsize : tuple, optional

    Returns
    -------
    array of matplotlib axes
        The mean, the sd, and the sd over the prior's.

    Examples
    --------
    >>> ac.plot_field(idata, "conductivity", x=cell_centres)
    """
    result = read_result(idata)
    name, draws, prior = _variable(idata, result, var_name)
    shape = tuple(size for size in draws.shape[1:] if size > 1)
    if len(shape) not in (1, 2):
        raise ValueError(f"plot_field shows a variable with one or two axes, but {name} has shape {draws.shape[1:]}.")
    places = None if x is None else np.asarray(x, float)
    if places is not None and (len(shape) > 1 or places.shape not in (shape, (*shape, 2))):
        raise ValueError(f"x has shape {places.shape}, but it must be (n,) or (n, 2) for a variable of shape (n,).")
    result.warn_of_doubts("plot")

    sd = draws.std(axis=0)
    panels = [(f"Mean of {name}", draws.mean(axis=0), "viridis"), ("Standard deviation", sd, "magma")]
    if prior is not None:
        before = prior.std(axis=0)
        panels.append(("Posterior sd ÷ prior sd", sd / np.where(before > 0, before, np.nan), "Blues_r"))
    axes = canvas.row(len(panels), ax, figsize, (3.9, 3.2))
    for number, (panel, (title, values, colours)) in enumerate(zip(axes, panels, strict=True)):
        limits = (0.0, 1.0) if number == 2 else (None, None)
        scale = _draw(panel, values.reshape(shape), places, colours, limits)
        if number == 2:
            scale.set_major_formatter(PercentFormatter(1.0))
        canvas.title(panel, title)
    return axes


def _variable(idata: Any, result: Result, name: str | None) -> tuple[str, Array, Array | None]:
    """Its label, and its draws (S, ...) from the posterior and, if they are known, from the prior."""
    found = {}
    for own in result.simulators.values():
        first = 0
        for key, shape in own.signature.model_shapes.items():
            found[key] = own, first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            first += found[key][1].size
    name = name or max(found, key=lambda key: found[key][1].size)
    if name in found:
        own, cells = found[name]
        if not own.signature.members and own.scale.log[cells].all():
            return f"log₁₀ {name}", np.log10(own.draws[:, cells]), np.log10(own.prior[:, cells])
        return name, own.draws[:, cells], own.prior[:, cells]
    if name not in result.posterior:
        raise ValueError(f"var_name must be one of {list(dict.fromkeys([*found, *result.posterior]))}, not {name!r}.")
    groups = [result.posterior, *([read_group(idata, "prior")] if "prior" in idata else [])]
    draws, *prior = (np.concatenate(by_draw(group, name)) for group in groups if name in group)
    return name, draws, prior[0] if prior else None


def _draw(ax: Any, values: Array, places: Array | None, colours: str, limits: tuple[Any, Any]) -> Any:
    """Returns the axis that the values are read on."""
    style = {"cmap": colours, "vmin": limits[0], "vmax": limits[1]}
    if values.ndim == 2:
        image = ax.imshow(values, interpolation="nearest", **style)
    elif places is not None and places.ndim == 2:
        image = ax.tripcolor(*places.T, values, shading="gouraud", **style)
        ax.set_aspect("equal")
    else:
        along = np.arange(len(values)) if places is None else places
        ax.plot(np.sort(along), values[np.argsort(along, kind="stable")], color=canvas.BLUE)
        ax.set_ylim(bottom=limits[0])
        return ax.yaxis
    bar = ax.figure.colorbar(image, ax=ax, pad=0.02, shrink=0.85)
    bar.outline.set_visible(False)
    return bar.ax.yaxis
