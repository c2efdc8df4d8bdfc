"""Where the runs lie, over the prior's range and close to the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.pyplot import get_cmap
from matplotlib.ticker import MaxNLocator

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.schema import Emulated
from pymc_adaptcal.spec.signature import Catalogue

_ORDER = ListedColormap(get_cmap("inferno_r")(np.linspace(0.1, 0.9, 64)))
_MAX_VIEWS = 20


@dataclass(frozen=True, eq=False)
class _Coordinate:
    """One coordinate of the runs. Only a parameter has the `prior`'s range; a member's input has `draws` too."""

    label: str
    runs: Array
    draws: Array | None = None
    prior: Array | None = None
    log: bool = False

    def limits(self, close: bool) -> Array:
        forward, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        with np.errstate(all="ignore"):
            values = forward(np.concatenate([self.runs, *(v for v in (self.draws, self.prior) if v is not None)]))
        whole = _widened(values[np.isfinite(values)], 0.05)
        if not close or self.draws is None or self.prior is None:
            return back(whole)
        return back(np.clip(_widened(forward(np.quantile(self.draws, [0.005, 0.995])), 0.7), *whole))

    def scale(self, close: bool) -> str:
        low, high = self.limits(close)
        return "log" if self.log and high > 10 * low else "linear"


def plot_design(
    idata: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    kind: str | None = None,
    simulator: str | None = None,
    ax: Any = None,
    figsize: canvas.Size = None,
) -> Array:
    """Plot the runs in their order, and the failures, over the posterior.

    Each view is drawn twice: over the prior's range, and close to the posterior. With `each`, the posterior
    is that of all members together.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    var_names : str or list of str, optional
        The simulator's parameters to show, such as "b", "b[0]" or a PEST group. By default all, or of more than 20,
        those that the data narrowed most.
    kind : {"pairs", "order"}, optional
        A view for each pair of parameters, or for each parameter against the run's number. By default
        "pairs" for up to four. A lone parameter is paired with the site or the known input, if there is one.
    simulator : str, optional
        Whose runs to show, if there are several.
    ax : array of matplotlib axes, optional
        Where to draw, in the shape that is returned.
    figsize : tuple, optional

    Returns
    -------
    array of matplotlib axes, (views, 2)
        The prior's range, then the close view.
    """
    result = read_result(idata)
    own = result.one(simulator)
    design = result.designs[own.signature.name]
    design = design.isel(run=design["status"].values != "cancelled")
    views = _views(own, design, var_names, kind, _MAX_VIEWS if var_names is None and ax is None else None)
    crowded = len(views) > 6
    if len(views) == 1:
        axes = canvas.row(2, ax, figsize, (4.2, 3.5))[None]
    else:
        size, across = ((2.6, 1.6), 5) if crowded else ((3.3, 2.7), 3)
        axes = canvas.stacks(len(views), ax, figsize, size, across=across)
    ids = design["run"].values
    colours = {"cmap": _ORDER, "norm": Normalize(ids.min(), ids.max())}
    for (across_axis, up_axis), pair in zip(views, axes, strict=True):
        for panel, close in zip(pair, (False, True), strict=True):
            _posterior(panel, across_axis, up_axis, close)
            dots = _runs(panel, across_axis.runs, up_axis.runs, design, colours, crowded)
            _frame(panel, across_axis, up_axis, close)
            if not crowded:
                canvas.title(panel, "Close to the posterior" if close else "Prior's range")
        if crowded:
            pair[0].set(xlabel="")
            pair[1].set(ylabel=canvas.plain(f"{up_axis.label}, close"))
    if views[0][0].runs.dtype.kind != "i":  # Otherwise the run's number is an axis already.
        bar = axes[0, 0].figure.colorbar(dots, ax=list(axes.flat), label="run", fraction=0.04, aspect=30, pad=0.02)
        bar.locator = MaxNLocator(integer=True)
        bar.outline.set_visible(False)
    canvas.legend(axes, ax is None)
    return axes


def _views(
    own: Emulated, design: Any, var_names: Any, kind: str | None, most: int | None
) -> list[tuple[_Coordinate, _Coordinate]]:
    if kind not in (None, "pairs", "order"):
        raise ValueError(f"kind must be 'pairs' or 'order', not {kind!r}.")
    labels = design["parameter"].values.tolist()
    calls = own.signature.calls
    columns = _columns(labels, own.signature.catalogue, var_names)
    index = calls.index[:1] if calls.shared else calls.index
    draws, prior = (
        thinned(v, max(50, 20_000 // len(index)))[:, index].reshape(-1, len(labels)) for v in (own.draws, own.prior)
    )
    if most and len(columns) > most:
        widths = own.scale(draws).std(axis=0) / np.maximum(own.scale(prior).std(axis=0), 1e-300)
        columns = sorted(np.argsort(widths, kind="stable")[:most].tolist())
    prior = np.quantile(prior, [0.01, 0.99], axis=0)
    log = own.scale.log
    shown = [
        _Coordinate(labels[i], design["theta"].values[:, i], draws[:, i], prior[:, i], bool(log[i])) for i in columns
    ]
    if kind != "order" and len(shown) == 1 and "x" in design and design["x"].size == design.sizes["run"]:
        label = str(design["known"].item()) if "known" in design else "x"
        sites = None if calls.shared else np.resize(calls.sites, len(draws))
        return [(_Coordinate(label, design["x"].values.ravel(), sites), shown[0])]
    if len(shown) > 1 and (kind == "pairs" or (kind is None and len(shown) <= 4)):
        return list(combinations(shown, 2))
    return [(_Coordinate("run", design["run"].values), axis) for axis in shown]


def _columns(labels: list[str], catalogue: Catalogue | None, var_names: Any) -> list[int]:
    if var_names is None:
        return list(range(len(labels)))
    groups = catalogue.parameter_groups if catalogue else [label.partition("[")[0] for label in labels]
    columns: list[int] = []
    for name in [var_names] if isinstance(var_names, str) else var_names:
        found = [i for i, names in enumerate(zip(labels, groups, strict=True)) if name in names]
        if not found:
            raise ValueError(f"The simulator has no parameter {name!r}; it has {labels}.")
        columns += found
    if not columns:
        raise ValueError(f"var_names is empty; the simulator has {labels}.")
    return list(dict.fromkeys(columns))


def _posterior(ax: Any, across: _Coordinate, up: _Coordinate, close: bool) -> None:
    assert up.draws is not None
    if across.draws is None:
        logged = up.scale(close) == "log"
        counts, edges = np.histogram(np.log(up.draws) if logged else up.draws, 16)
        edges = np.exp(edges) if logged else edges
        shades = [(canvas.BLUE, 0.55 * count / counts.max()) for count in counts]
        ax.barh(edges[:-1], 1.0, np.diff(edges), align="edge", color=shades, transform=ax.get_yaxis_transform())
        # The line stays in sight when the shading is thinner than a pixel.
        peak = edges[counts.argmax() :][:2].mean()
        ax.axhline(peak, color=canvas.BLUE, linewidth=0.8, label="posterior density and its peak")
        return
    # At random, since even steps could fall on the same members each time.
    rows = np.random.default_rng(0).permutation(len(up.draws))[:1500]
    points = across.draws[rows], up.draws[rows]
    ax.scatter(*points, s=9, color=canvas.BLUE, alpha=0.25, linewidths=0, rasterized=True)
    ax.scatter([], [], s=20, color=canvas.BLUE, alpha=0.6, linewidths=0, label="posterior draws")
    if not close:
        # A box of at least a twentieth of the panel, so that a speck can be found.
        ends = [_marked(axis) for axis in (across, up)]
        corners = ends[0][[0, 1, 1, 0, 0]], ends[1][[0, 0, 1, 1, 0]]
        ax.plot(*corners, color=canvas.BLUE, linewidth=1.2, zorder=5, label="around the posterior")


def _marked(axis: _Coordinate) -> Array:
    forward, back = (np.log, np.exp) if axis.scale(False) == "log" else (np.asarray, np.asarray)
    close = forward(axis.limits(True))
    whole = forward(axis.limits(False))
    return back(close.mean() + np.array([-0.5, 0.5]) * max(np.ptp(close), np.ptp(whole) / 20))


def _runs(ax: Any, x: Array, y: Array, design: Any, colours: dict[str, Any], small: bool) -> Any:
    ids = design["run"].values
    status = design["status"].values
    ok = status == "ok"
    failed = np.isin(status, ["failed", "timeout"])
    pending = status == "pending"
    size = 18 if small or len(x) > 150 else 34
    if "level" in design and (coarse := ok & (design["level"].values == "coarse")).any():
        ax.scatter(x[coarse], y[coarse], size / 3, ids[coarse], marker="s", linewidths=0, zorder=2.5, **colours)
        ax.scatter([], [], 12, color=_ORDER(0.5), marker="s", linewidths=0, label=f"coarse run ({coarse.sum()})")
        ok &= ~coarse
    label = f"fine run ({ok.sum()})" if "level" in design else "run"
    dots = ax.scatter(x[ok], y[ok], size, ids[ok], edgecolors="white", linewidths=0.5, zorder=3, **colours)
    ax.scatter([], [], 30, color=_ORDER(0.5), linewidths=0, label=label)
    if failed.any():
        ax.scatter(x[failed], y[failed], **canvas.FAILED | {"s": size})
    if pending.any():
        ax.scatter(x[pending], y[pending], size, facecolors="none", edgecolors=canvas.GREY, label="pending run")
    return dots


def _frame(ax: Any, across: _Coordinate, up: _Coordinate, close: bool) -> None:
    ax.set(
        xscale=across.scale(close),
        yscale=up.scale(close),
        xlabel=canvas.plain(across.label),
        ylabel=canvas.plain(up.label),
    )
    ax.set(xlim=across.limits(close), ylim=up.limits(close))
    canvas.plain_ticks(ax.xaxis, integer=across.runs.dtype.kind == "i")
    canvas.plain_ticks(ax.yaxis)


def _widened(values: Array, share: float) -> Array:
    margin = share * (np.ptp(values) or np.abs(values).max() or 1.0)
    return np.array([values.min() - margin, values.max() + margin])
