"""The Gaussian process with its hyperparameters as random variables, so that the field data inform them too."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_adaptcal.emulator.base import Toolkit
from pymc_adaptcal.emulator.gp.gaps import WithGaps
from pymc_adaptcal.emulator.gp.predictor import GPPredictor
from pymc_adaptcal.emulator.gp.process import listed_regressors, regressor_slopes, regressors
from pymc_adaptcal.emulator.gp.rows import listed, row_covariance, squared_distances, value_covariance
from pymc_adaptcal.emulator.gp.solvers import Inducing
from pymc_adaptcal.emulator.linalg import JITTER, SMOOTH_JITTER

_MAX_ROWS = 5000
_RATIO_STEP = 2.0
"""Components whose log ratios of signal to scatter round to the same multiple of this share a factorisation."""


def joint_moments(name: str, field: GPPredictor, theta: Any, toolkit: Toolkit) -> tuple[Any, Any, Any]:
    """The components' mean, relative covariance and variances at the calls.

    It adds the hyperparameters and the runs' likelihood to the model. Times the surrogate likelihood, which is
    conditional on the runs, that is the joint likelihood of runs and data. The priors are centred on the fitted
    values and wide. The warp, rotation, nuggets, correction and scatter stay as fitted.
    """
    xp = toolkit.xp
    process = field.process
    variances = field.emulator.variances
    fitted = process.kernel
    rows = process.rows
    points = process.rows.points
    calls = field.points
    p = points.u.shape[1]
    n_calls = len(calls)
    sloped = points.with_slopes
    if len(points.owners) > _MAX_ROWS:
        raise ValueError(
            f"joint=True would factorise {len(points.owners):,} values and derivatives of {name!r} at every step; "
            f"the limit is {_MAX_ROWS:,}. Leave it out."
        )
    stretch = toolkit.lognormal(f"{name}_length_factor", 1.0, (p + calls.sites.shape[1],))
    sd_factor = toolkit.lognormal(f"{name}_sd_factor", 2.0, ())
    shifts = toolkit.normal(f"{name}_trend_shift", process.coefficients.shape)
    coefficients = process.coefficients + 3.0 * shifts * np.sqrt(variances)
    kernel = replace(fitted, metric=fitted.metric / stretch[:p, None], site_lengths=fitted.site_lengths * stretch[p:])

    residuals = listed(fitted, points, rows.values, rows.gradients)
    residuals = residuals - listed_regressors(fitted, points, process.linear) @ coefficients
    log_density = 0.0
    if len(sloped):  # The derivatives' rows follow the features, and their density gains that map's determinant.
        to_stretched = np.linalg.inv(fitted.metric) @ (stretch[:p, None] * fitted.metric)
        derivatives = to_stretched @ residuals[len(points) :].reshape(rows.gradients.shape)
        residuals = xp.concatenate([residuals[: len(points)], derivatives.reshape((-1, len(variances)))])
        log_density += len(sloped) * len(variances) * xp.log(stretch[:p]).sum()

    u = field.scaled(theta[field.index], xp)
    x = kernel.features(u, xp)
    at_runs = kernel.features(points.u)
    among_rows = row_covariance(kernel.pairs(points, points, xp), at_runs, sloped, at_runs, sloped, xp)
    to_rows = value_covariance(
        kernel.pairs(calls, points, xp), squared_distances(x, at_runs, xp), x, at_runs, sloped, xp
    )
    jitter = SMOOTH_JITTER * process.floor / JITTER

    def factorised(size: Any) -> tuple[Any, Any]:
        """L, and L⁻¹·b, for the kernel times `size`."""
        root = toolkit.cholesky(size * (among_rows + jitter * np.eye(len(rows.noise))) + np.diag(rows.noise))
        return root, toolkit.solve_lower(root, size * to_rows.T)

    # A scatter keeps its size whatever the signal's, and each component has a ratio of the two. A nugget is relative.
    if isinstance(process.solver, Inducing):
        size = sd_factor**2
        sds = np.ones(len(variances))
        scaled_variances = variances
        steps = np.round(np.log(process.solver.ratios) / _RATIO_STEP)
    else:
        size = 1.0
        sds = np.sqrt(variances) * sd_factor
        scaled_variances = variances * sd_factor**2
        steps = np.zeros(len(variances))
    solved = {step: factorised(size * np.exp(_RATIO_STEP * step)) for step in np.unique(np.append(steps, 0.0))}
    departures = []
    for step in np.unique(steps):
        root, whitened = solved[step]
        own = np.flatnonzero(steps == step)
        errors = toolkit.solve_lower(root, residuals[:, own])
        log_density -= 0.5 * ((errors / sds[own]) ** 2).sum() + len(own) * xp.log(xp.diagonal(root)).sum()
        departures.append(whitened.T @ errors)
    toolkit.potential(f"{name}_runs", log_density - len(rows.noise) * xp.log(sds).sum())

    mean = xp.concatenate(departures, axis=1)[:, np.argsort(np.argsort(steps, kind="stable"))]
    mean += regressors(fitted, calls, process.linear) @ coefficients
    if process.linear:
        slopes = regressor_slopes(fitted, calls[:1], True)[0] @ coefficients
        mean += xp.specify_shape(u, field.index.shape) @ slopes
    # Calls that share θ have a prior covariance that does not depend on it.
    r2 = xp.zeros((n_calls, n_calls)) if field.shared else squared_distances(x, x, xp)
    root, whitened = solved[0.0]
    relative = size * (kernel.pairs(calls, calls, xp)(r2, xp) + jitter * np.eye(n_calls)) - whitened.T @ whitened
    if isinstance(process.solver, WithGaps):
        relative += _left_by_gaps(process.solver, root, whitened, toolkit)
    relative = field.widened(relative, process.distances(fitted.features(u, xp), xp), xp)
    mean = xp.specify_shape(mean.T, (len(variances), n_calls))
    return mean, xp.specify_shape(relative, (n_calls, n_calls)), scaled_variances


def _left_by_gaps(gaps: WithGaps, root: Any, whitened: Any, toolkit: Toolkit) -> Any:
    """The covariance that filled values only seem to explain, by the formula in `gaps.py`, with W = `root`⁻¹."""
    total = 0.0
    for pattern, share in zip(gaps.patterns, gaps.shares, strict=True):
        columns = toolkit.solve_lower(root, np.eye(len(pattern))[:, pattern])
        along = toolkit.solve_lower(toolkit.cholesky(columns.T @ columns), columns.T @ whitened)
        total += share * along.T @ along
    return total
