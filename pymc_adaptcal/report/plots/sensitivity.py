"""What the data have fixed, as a picture."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import PercentFormatter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.sensitivity import sensitivity
from pymc_adaptcal.wording import percent

_MAX_TICKS, _MAX_NAMED = 16, 4


def plot_sensitivity(idata: Any, *, simulator: str | None = None, ax: Any = None, figsize: canvas.Size = None) -> Array:
    """Plot what `sensitivity` finds.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    simulator : str, optional
        The only one whose outputs to show. By default all.
    ax : array of matplotlib axes, (2, 2), optional
    figsize : tuple, optional

    Returns
    -------
    array of matplotlib axes, (2, 2)
        How far the parameters and their combinations were narrowed; then `information` and `variance_share`.
    """
    found = sensitivity(idata, simulator=simulator)
    axes = canvas.square(ax, figsize, (4.9, 2.2 + 0.07 * min(found.sizes["parameter"], _MAX_TICKS)))
    (single, combined), (informed, explained) = axes
    ratios = found["width_ratio"].values
    single.barh(np.arange(len(ratios)), ratios, 0.7 if len(ratios) < 50 else 1.0, color=canvas.BLUE)
    if len(ratios) <= _MAX_TICKS:
        single.bar_label(single.containers[0], list(map(percent, ratios)), padding=3, fontsize="small")
    single.axvline(1.0, color=canvas.GREY, linestyle="--", linewidth=1, zorder=0)
    single.set(xlabel="posterior width ÷ prior width", xlim=(0, 1.15 * np.nanmax([1.0, *ratios])))
    single.xaxis.set_major_formatter(PercentFormatter(1.0))
    _name_rows(single, found)
    canvas.title(single, "How far the data narrowed each parameter")
    _directions(combined, found)
    observed = found.isel(output=found["observed"].values)
    _grid(informed, observed, observed["information"], "Which observations inform it", None)
    _grid(explained, found, found["variance_share"], "The share of each output's variance that it explains", 1.0)
    return axes


def _directions(ax: Any, found: xr.Dataset) -> None:
    widths = found["direction_width"].values
    ax.plot(np.arange(1, len(widths) + 1), widths, "o-", color=canvas.BLUE, linewidth=1, markersize=4)
    ax.axhline(1.0, color=canvas.GREY, linestyle="--", linewidth=1)
    ax.set(yscale="log", xlabel="principal direction, best known first", ylabel="posterior ÷ prior")
    ax.set(xlim=(0.5, len(widths) + 0.5), ylim=(max(widths.min(), 1e-8) / 2, 2 * max(widths.max(), 1.0)))
    canvas.plain_ticks(ax.xaxis, integer=True)
    canvas.plain_ticks(ax.yaxis)
    canvas.title(ax, "How far they narrowed combinations")
    named = found["combination_width"].to_series()
    lines = [canvas.plain(f"{formula}: {percent(width)}") for formula, width in named[:_MAX_NAMED].items()]
    if lines:
        text = "\n".join(["Fixed only together", *lines, *["…"] * (len(named) > _MAX_NAMED)])
        ax.text(0.98, 0.04, text, transform=ax.transAxes, ha="right", va="bottom", fontsize="small")


def _grid(ax: Any, found: xr.Dataset, values: xr.DataArray, title: str, top: float | None) -> None:
    image = ax.imshow(values.values.T, "Blues", vmin=0.0, vmax=top, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, format=PercentFormatter(1.0), pad=0.02)
    bar.outline.set_visible(False)
    names = found["variable"].values
    edges = np.flatnonzero(names[1:] != names[:-1])
    for edge in edges if len(edges) <= _MAX_TICKS else ():
        ax.axvline(edge + 0.5, color=canvas.INK, linewidth=0.8)
    ticks = thinned(np.arange(len(names)), 6)
    ax.set_xticks(ticks, map(canvas.plain, found["output"].values[ticks]), fontsize="small", rotation=30, ha="right")
    _name_rows(ax, found)
    canvas.title(ax, title)


def _name_rows(ax: Any, found: xr.Dataset) -> None:
    labels = found["parameter"].values
    ticks = np.arange(0, len(labels), 1 + (len(labels) - 1) // _MAX_TICKS)
    ax.set_yticks(ticks, map(canvas.plain, labels[ticks]), fontsize="small" if len(ticks) > 8 else None)
    ax.set_ylim(len(labels) - 0.5, -0.5)
