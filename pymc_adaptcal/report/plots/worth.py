"""What the next measurements are worth, as a picture."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.plots import canvas

_MAX_TICKS = 12


def plot_worth(worth: pd.DataFrame, *, ax: Any = None, figsize: canvas.Size = None) -> Array:
    """Plot what `data_worth` finds.

    Parameters
    ----------
    worth : pandas.DataFrame
        From `data_worth`, or some of its rows.
    ax : array of two matplotlib axes, optional
    figsize : tuple, optional

    Returns
    -------
    array of two matplotlib axes
        What each candidate removes alone, and what the best set removes as it grows.
    """
    if not isinstance(worth, pd.DataFrame) or not {"share", "order", "joint_share"} <= set(worth):
        raise TypeError("plot_worth takes the DataFrame that data_worth returns.")
    axes = canvas.row(2, ax, figsize, (4.6, 3.4))
    alone, together = axes
    names = np.array([canvas.plain(_name(label)) for label in worth.index])
    shares = worth["share"].to_numpy()
    order = worth["order"].to_numpy()
    chosen = np.flatnonzero(order)[np.argsort(order[order > 0])]

    places = np.arange(len(worth))
    alone.bar(places, shares, 0.8 if len(worth) < 60 else 1.0, color=np.where(order > 0, canvas.ORANGE, canvas.BLUE))
    for row in chosen:
        alone.annotate(order[row], (row, shares[row]), (0, 2), textcoords="offset points", ha="center")
    ticks = thinned(places, _MAX_TICKS)
    alone.set_xticks(ticks, names[ticks], fontsize="small", rotation=40, ha="right")
    alone.set(xlabel=canvas.plain(", ".join(str(name) for name in worth.index.names if name)))
    alone.set(ylabel="expected share of the variance removed")
    canvas.title(alone, "Each candidate alone")

    together.plot(order[chosen], worth["joint_share"].to_numpy()[chosen], "o-", color=canvas.ORANGE)
    together.set_xticks(order[chosen], names[chosen], fontsize="small", rotation=40, ha="right")
    together.set(xlim=(0.5, order.max(initial=1) + 0.5), xlabel="added, in order")
    canvas.title(together, "The best set, as it grows")
    for panel in axes:
        panel.set_ylim(0, 1.08)
        panel.yaxis.set_major_formatter(PercentFormatter(1.0))
    return axes


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(_name(part) for part in label if not pd.isna(part))
    return f"{label:.4g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")
