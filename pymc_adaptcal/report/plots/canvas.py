"""The colours, panels and legends that the plots share."""

import math
import os
import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from pymc_adaptcal.arrays import Array

BLUE, ORANGE, GREEN, RED, GREY, INK = "#2a6fb0", "#e8890c", "#2a9d5c", "#d1342f", "#9aa0a6", "#22262a"
PURPLE = "#8e4fb5"
FAILED: dict[str, Any] = {"marker": "x", "color": RED, "linewidths": 1.4, "s": 32, "label": "failed run", "zorder": 4}

Size = tuple[float, float] | None


def row(count: int, ax: Any, figsize: Size, size: tuple[float, float] = (3.5, 3.2)) -> Array:
    """So many panels side by side, or the user's."""
    if ax is not None:
        return _given(ax, (count,))
    return _grid(1, count, figsize, size)[0]


def square(ax: Any, figsize: Size, size: tuple[float, float]) -> Array:
    """Two rows of two panels, or the user's."""
    return _grid(2, 2, figsize, size) if ax is None else _given(ax, (2, 2))


def wrapped(count: int, ax: Any, figsize: Size, size: tuple[float, float], *, across: int) -> Array:
    """So many panels, in rows of at most `across`, or the user's."""
    if ax is not None:
        return _given(ax, (count,))
    rows = math.ceil(count / across)
    panels = _grid(rows, math.ceil(count / rows), figsize, size).ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def stacks(
    count: int, ax: Any, figsize: Size, size: tuple[float, float], *, across: int, heights: tuple[int, int] = (1, 1)
) -> Array:
    """Axes (count, 2): pairs of an upper and a lower panel, at most so many across."""
    if ax is not None:
        return _given(ax, (count, 2))
    rows = math.ceil(count / across)
    columns = math.ceil(count / rows)
    grid = _grid(2 * rows, columns, figsize, size, height_ratios=heights * rows)
    pairs = grid.reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    for spare in pairs[count:].flat:
        spare.remove()
    return pairs[:count]


def legend(axes: Array, own_figure: bool) -> None:
    """One legend for all panels: below them, or in the first if the figure is the user's."""
    entries = {label: handle for ax in axes.flat for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    first = axes.flat[0]
    if not entries:
        return
    if own_figure:
        columns = max(1, int(first.figure.get_figwidth() / (0.5 + 0.07 * max(16, *map(len, entries)))))
        first.figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    else:
        first.legend(entries.values(), entries, fontsize="small")


def plain(text: str) -> str:
    """Users' names and labels, which Matplotlib would read as mathematics between dollar signs."""
    return text.replace("$", r"\$")


def title(ax: Any, text: str) -> None:
    ax.set_title(plain(text), loc="left", fontsize="medium")


def plain_ticks(axis: Any, integer: bool = False) -> None:
    """A few ticks with plain numbers, also on a logarithmic axis. The limits must be set."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=integer))
    elif 4 * low < high < 1e4 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif high <= 4 * low:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def name_ticks(ax: Any, names: Array) -> None:
    """A few of the names of the places 0, 1, 2 and so on, without the words that they all start with."""
    shared = re.match(r"(?:.*[_:])?", os.path.commonprefix(list(names)))  # noqa: RUF071
    start = shared.end() if shared and len(names) > 1 else 0
    places = np.unique(np.linspace(0, len(names) - 1, 4).round().astype(int))
    ax.set_xticks(places, [plain(str(names[place])[start:][-16:]) for place in places], fontsize="small")


def date_ticks(axis: Any) -> None:
    axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axis.set_major_formatter(ConciseDateFormatter(locator))


def _grid(rows: int, columns: int, figsize: Size, size: tuple[float, float], **options: Any) -> Array:
    figsize = figsize or (size[0] * columns + 0.4, size[1] * rows + 0.4)
    _, grid = plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid


def _given(ax: Any, shape: tuple[int, ...]) -> Array:
    axes = np.asarray(ax, object)
    if axes.size != math.prod(shape):
        raise ValueError(f"ax must hold {math.prod(shape)} axes, in the shape {shape}, but it holds {axes.size}.")
    return axes.reshape(shape)
