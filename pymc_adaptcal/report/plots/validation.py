"""The emulator's errors, beside the noise and beside its own claims."""

from typing import Any

import numpy as np
from scipy.stats import norm

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.plots import canvas
from pymc_adaptcal.report.validation import validate

_GUIDE: dict[str, Any] = {"color": canvas.INK, "linewidth": 0.8, "zorder": 1}


def plot_validation(
    idata: Any,
    params: Any = None,
    outputs: Any = None,
    x: Any = None,
    *,
    simulator: str | None = None,
    ax: Any = None,
    figsize: canvas.Size = None,
) -> Array:
    """Plot what `validate` finds: the errors' size, their quantiles, and the pivoted Cholesky errors.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    params, outputs, x : optional
        Runs that the emulator has not seen, as for `validate`. By default, each run is left out in turn.
    simulator : str, optional
        Whose emulator to show, if there are several.
    ax : array of three matplotlib axes, optional
    figsize : tuple, optional

    Returns
    -------
    array of three matplotlib axes
    """
    checks = validate(idata, params, outputs, x, simulator=simulator)
    axes = sizes, quantiles, pivots = canvas.row(3, ax, figsize)
    for near, colour, label in ((False, canvas.GREY, "runs elsewhere"), (True, canvas.BLUE, "runs near the posterior")):
        part = checks.isel(run=checks["near"].values == near, output=checks["observed"].values)
        if not part.sizes["run"]:
            continue
        style = {"color": colour, "linewidths": 0, "alpha": 0.8, "zorder": 2}
        sizes.scatter(np.maximum(part["claimed"], 1e-16), np.maximum(part["actual"], 1e-16), 24, label=label, **style)
        errors = part["standardized_error"].values
        if len(errors := errors[np.isfinite(errors)]):
            levels = thinned((np.arange(len(errors)) + 0.5) / len(errors), 200)
            quantiles.scatter(norm.ppf(levels), np.quantile(errors, levels, method="hazen"), 12, **style)
        pivoted = part["pivoted_error"].values
        pivots.scatter(np.repeat(part["pivot"].values + 1, pivoted.shape[1]), pivoted.ravel(), 16, **style)

    sizes.set(xscale="log", yscale="log", xlabel="claimed error ÷ noise", ylabel="actual error ÷ noise")
    limits = min(sizes.get_xlim()[0], sizes.get_ylim()[0], 0.5), max(sizes.get_xlim()[1], sizes.get_ylim()[1], 2.0)
    sizes.plot(limits, limits, label="as claimed", **_GUIDE)
    sizes.axhline(1.0, linestyle="--", label="the noise", **_GUIDE)
    sizes.set(xlim=limits, ylim=limits)
    for axis in (sizes.xaxis, sizes.yaxis):
        canvas.plain_ticks(axis)
    canvas.title(sizes, f"{checks.attrs['method'].capitalize()} errors{', with scatter' * ('scatter' in checks)}")

    quantiles.plot([-3, 3], [-3, 3], **_GUIDE)
    quantiles.set(xlabel="normal quantile", ylabel="error ÷ claimed sd")
    canvas.title(quantiles, "Standardised errors")

    pivots.axhspan(-1.96, 1.96, color=canvas.GREY, alpha=0.2, linewidth=0, zorder=0, label="95% expected")
    pivots.set(xlabel="pivot order", ylabel="decorrelated error")
    pivots.set_xlim(0, np.nanmax(checks["pivot"]) + 2)
    canvas.plain_ticks(pivots.xaxis, integer=True)
    canvas.title(pivots, "Pivoted Cholesky errors")
    for panel in (quantiles, pivots):
        reach = max(3.5, *np.abs(panel.get_ylim()))
        if reach > 12:  # A wild run elsewhere should not flatten the rest.
            panel.set_yscale("symlog", linthresh=3, linscale=2)
        panel.set_ylim(-reach * 1.1, reach * 1.1)
    canvas.legend(axes, ax is None)
    return axes
