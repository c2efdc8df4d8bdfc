"""How the calibration got on, run by run."""

from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.doubts import UNRESOLVED
from pymc_adaptcal.report import _single as groups
from pymc_adaptcal.report.plots import canvas


def plot_convergence(idata: Any, *, ax: Any = None, figsize: canvas.Size = None) -> Array:
    """Plot each run's misfit, `kl_estimate` and `stray_mass` against the number of runs.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    ax : array of three matplotlib axes, optional
    figsize : tuple, optional

    Returns
    -------
    array of three matplotlib axes
    """
    facts, steps = groups.read_facts(idata), groups.read_group(idata, "design_stats")
    status = groups.read_group(idata, "design")["status"].values
    ok = status[np.isin(status, ["ok", "failed", "timeout"])] == "ok"
    counts = np.arange(1, len(ok) + 1)
    axes = fit, divergence, stray = canvas.row(3, ax, figsize)

    misses = np.maximum(np.sqrt(facts["misfits"] / facts["n_data"]), 1e-3)
    fit.scatter(counts[ok], misses, 16, color=canvas.GREY, linewidths=0, label="run")
    fit.step(counts[ok], np.minimum.accumulate(misses), where="post", color=canvas.INK, label="best so far")
    if not ok.all():
        fit.set_ymargin(0.12)
        fit.scatter(counts[~ok], np.full((~ok).sum(), 0.97), transform=fit.get_xaxis_transform(), **canvas.FAILED)
    fit.axhline(1.0, color=canvas.GREY, linestyle="--", linewidth=1, label="goal")
    fit.set(yscale="log", ylabel="residuals ÷ noise")
    canvas.title(fit, "Fit to the data")

    # Added runs make no step, so the last point comes from the final emulator.
    steps = steps.isel(step=(steps["runs"].values > 0) & (steps["runs"].values < len(ok)))
    runs = np.append(steps["runs"].values, len(ok))
    kl, mass = (np.append(steps[name].values, facts[name]) for name in ("kl_estimate", "stray_mass"))
    kl, confirmed = np.maximum(kl, 1e-9), mass < 1.0
    divergence.plot(runs, kl, color=canvas.BLUE, linewidth=1.2)
    divergence.scatter(runs[confirmed], kl[confirmed], 16, color=canvas.BLUE)
    if not confirmed.all():
        hollow = {"facecolors": "white", "edgecolors": canvas.BLUE, "zorder": 3, "label": "all mass is stray"}
        divergence.scatter(runs[~confirmed], kl[~confirmed], 16, **hollow)
    divergence.axhline(UNRESOLVED, color=canvas.GREY, linestyle="--", linewidth=1)
    divergence.set(yscale="log", ylabel="kl_estimate (nats)")
    canvas.title(divergence, "Distance from the true posterior")

    stray.plot(runs, mass, "o-", color=canvas.BLUE, linewidth=1.2, markersize=4)
    stray.set(ylim=(-0.04, 1.04), ylabel="stray_mass")
    stray.yaxis.set_major_formatter(PercentFormatter(1.0))
    canvas.title(stray, "Mass where no run has looked")
    for panel in axes:
        panel.set(xlabel="runs", xlim=(0, len(ok) * 1.04))
        canvas.plain_ticks(panel.xaxis, integer=True)
    for panel in (fit, divergence):
        canvas.plain_ticks(panel.yaxis)
    canvas.legend(axes, ax is None)
    return axes
