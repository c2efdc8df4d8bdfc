"""How the calibration got on, run by run."""

from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import PercentFormatter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.groups import read_progress
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.report.spending import FINISHED, all_runs, spending
from pymc_adaptcal.wording import counted

_GOAL: dict[str, Any] = {"color": canvas.GREY, "linestyle": "--", "linewidth": 1}


def plot_convergence(idata: Any, *, ax: Any = None, figsize: canvas.Size = None) -> Array:
    """Plot each run's misfit, `kl_estimate` and `stray_mass` against the number of runs, or their cost.

    For a field of many variables, `worst_error` takes the place of `kl_estimate`.

    Parameters
    ----------
    idata : InferenceData, DataTree or Calibration
        A result of `calibrate`, or a calibration under way.
    ax : array of three matplotlib axes, optional
    figsize : tuple, optional

    Returns
    -------
    array of three matplotlib axes
    """
    result = read_progress(idata)
    runs = all_runs(result)
    runs = runs.isel(run=np.isin(runs["status"], FINISHED))
    priced = len(spending(runs)) > 1 and runs["cost"].values.any()
    places = np.cumsum(runs["cost"].values) if priced else np.arange(1, runs.sizes["run"] + 1)
    axes = fit, divergence, stray = canvas.row(3, ax, figsize)
    divergence.set(yscale="log", ylabel="kl_estimate (nats)")
    canvas.title(divergence, "Distance from the true posterior")
    if isinstance(result, Result):
        _misfits(fit, result, runs, places)
        _estimates(divergence, stray, result, places)
    else:
        divergence.text(0.5, 0.5, "Too few good runs so far", ha="center", transform=divergence.transAxes)
        fit.set_ylim(0.5, 100)
        divergence.set_ylim(0.01, 10)
    if (failed := runs["status"].values != "ok").any():
        fit.set_ymargin(0.12)
        fit.scatter(places[failed], np.full(failed.sum(), 0.97), transform=fit.get_xaxis_transform(), **canvas.FAILED)
    fit.axhline(1.0, label="goal", **_GOAL)
    fit.set(yscale="log", ylabel="residuals ÷ noise")
    canvas.title(fit, "Fit to the data")
    stray.set(ylim=(-0.04, 1.04), ylabel="stray_mass")
    stray.yaxis.set_major_formatter(PercentFormatter(1.0))
    canvas.title(stray, "Mass where no run has looked")
    for panel in axes:
        panel.set(xlabel="cost" if priced else "runs", xlim=(0, max(places, default=1) * 1.04))
        canvas.plain_ticks(panel.xaxis, integer=not priced)
    for panel in (fit, divergence):
        canvas.plain_ticks(panel.yaxis)
    canvas.legend(axes, ax is None)
    return axes


def _misfits(ax: Any, result: Result, runs: xr.Dataset, places: Array) -> None:
    known = {
        id: misfit for own in result.simulators.values() for id, misfit in zip(own.run_ids, own.misfits, strict=True)
    }
    misfits = np.array([known.get(id, np.nan) for id in runs["run"].values])
    misses = np.maximum(np.sqrt(misfits / result.assessment.n_data), 1e-3)
    kinds = spending(runs)
    colours = cycle([canvas.GREY] if len(kinds) == 1 else [canvas.ORANGE, canvas.GREY, canvas.GREEN, canvas.PURPLE])
    for kind, colour in zip(kinds, colours, strict=False):
        rows = (runs["simulator"].values == kind.simulator) & (runs["level"].values == kind.level) & ~np.isnan(misses)
        label = canvas.plain(f"{kind.label}: {counted(kind.runs)}, cost {kind.cost:.4g}") if len(kinds) > 1 else "run"
        style = {"s": 20, "zorder": 3} if kind.level == "fine" else {"s": 8, "marker": "s"}
        ax.scatter(places[rows], misses[rows], color=colour, linewidths=0, label=label, **style)
    rows = (runs["level"].values == "fine") & ~np.isnan(misses)
    ax.step(places[rows], np.minimum.accumulate(misses[rows]), where="post", color=canvas.INK, label="best so far")


def _estimates(divergence: Any, stray: Any, result: Result, places: Array) -> None:
    # Added runs make no step, so the last point comes from the final emulator.
    counts = result.steps["runs"].values
    last = result.assessment
    steps = result.steps.isel(step=(counts > 0) & (counts < len(places)))
    x = np.append(places[steps["runs"].values.astype(int) - 1], places[-1])
    errors = np.maximum(np.append(steps["kl_estimate"].values, last.kl_estimate), 1e-9)
    goal = last.kl_limit
    if last.marginals_only:  # A cell that is off by e sds is e²/2 nats from the truth.
        errors = np.sqrt(2 * errors)
        goal = np.sqrt(2 * goal)
        divergence.set(ylabel="worst_error (sds)")
        canvas.title(divergence, "Error of a typical cell's mean")
    mass = np.append(steps["stray_mass"].values, last.stray_mass)
    unconfirmed = mass >= 1.0
    divergence.plot(x, errors, color=canvas.BLUE, linewidth=1.2)
    divergence.axhline(goal, **_GOAL)
    divergence.scatter(x[~unconfirmed], errors[~unconfirmed], 16, color=canvas.BLUE)
    if unconfirmed.any():
        hollow = {"facecolors": "white", "edgecolors": canvas.BLUE, "zorder": 3, "label": "no mode confirmed"}
        divergence.scatter(x[unconfirmed], errors[unconfirmed], 16, **hollow)
    if result.verification and not np.isnan(measured := result.verification.kl):
        divergence.scatter(x[-1], max(measured, 1e-9), 70, color=canvas.INK, marker="*", zorder=4, label="measured")
    stray.plot(x, mass, "o-", color=canvas.BLUE, linewidth=1.2, markersize=4)
    if np.isnan(mass).all():
        stray.text(0.5, 0.5, "Not measured", ha="center", transform=stray.transAxes)
