"""Discontinuities of the simulator, which a smooth emulator cannot follow."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.once import once
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.emulator.linalg import inverse_cholesky
from pymc_adaptcal.emulator.training import near_misfit
from pymc_adaptcal.wording import rounded


@dataclass(frozen=True)
class Jump:
    """A discontinuity, and whether it is `close` enough to the posterior to distort it."""

    description: str
    close: bool


def runs_on_a_stair(fit: Fit) -> int:
    """How many runs have exactly the best run's output, if several do and every other is beyond the noise."""
    if not fit.problem.runs_have_misfits:
        return 0
    (table,) = fit.tables
    changes = (table.outputs - table.outputs[fit.best]) ** 2 @ fit.observation.precision
    count = len(np.unique(table.inputs.theta[changes == 0], axis=0))
    steps = changes[changes > 0]
    return count if count >= settings.STAIR_RUNS and len(steps) and steps.min() > settings.STAIR_STEP else 0


def contradicting_runs(fit: Fit) -> Array:
    """The rows of the runs within the posterior that fit far worse than the emulator claims to know.

    The emulator takes a run that fits poorly for a remote one, and hardly heeds it. A smooth simulator has no such run
    within a confirmed posterior.
    """
    if not fit.problem.runs_have_misfits or not fit.posterior.confirmed[0] or fit.is_noisy(0):
        return np.zeros(0, int)
    (table,) = fit.tables
    theta = table.inputs.theta
    predicted = fit.likelihood.misfit(theta)
    costs = predicted + fit.ranking.penalties
    within = costs - costs.min() < chi2.ppf(settings.CONTRADICTION_MASS, theta.shape[1])
    known = fit.posterior.error(theta) <= fit.posterior.tolerance
    surprises = fit.misfits[0] - predicted
    # The solver's own noise adds about the same to every misfit, give or take the root of the number of data.
    margin = near_misfit(theta.shape[1]) + 2.0 * np.sqrt(len(fit.observation.data))
    return np.flatnonzero(within & known & ~table.inputs.coarse & (surprises - surprises[fit.best] > margin))


@once
def find_jump(fit: Fit) -> Jump | None:
    """A plane in θ across which the output steps.

    Smooth processes are fitted to the runs around the main mode, without a step and with the best of many.
    """
    return next(filter(None, (_jump_of(fit, block) for block in fit.suite)), None)


def _jump_of(fit: Fit, block: Block) -> Jump | None:
    emulator = block.emulator
    signature = block.emulator.signature
    p = block.emulator.signature.n_params
    if signature.stochastic:
        return None
    centres = emulator.scale(fit.modes[0].theta[block.columns][signature.calls.index])
    distances = np.where(emulator.inputs.coarse, np.inf, cdist(emulator.scale(emulator.inputs.theta), centres).min(1))
    rows = np.argsort(distances, kind="stable")[: min(settings.JUMP_RUNS, np.isfinite(distances).sum())]
    if len(rows) < 2 * settings.JUMP_SIDE + p + signature.sites.shape[1]:
        return None
    theta = emulator.inputs.theta[rows]
    sites = emulator.inputs.sites[rows]
    left_out = emulator.leave_one_out()
    u = emulator.scale(theta)
    values = (left_out.predicted + left_out.errors)[rows]
    values = (values - values.mean(axis=0)) * np.sqrt(block.own(fit.likelihood.precision).sum(axis=1))
    if not values.any():
        return None
    # In many dimensions, random planes would never come close to the right one.
    normals = np.vstack([np.eye(p), np.random.default_rng(0).normal(size=(150 * (1 < p < 5), p))])
    heights = u @ normals.T
    ordered = np.sort(heights, axis=0)
    below = ordered[settings.JUMP_SIDE - 1 : -settings.JUMP_SIDE].T
    above = ordered[settings.JUMP_SIDE : 1 - settings.JUMP_SIDE].T
    planes, cuts = np.nonzero(above > below)
    if not len(planes):
        return None
    steps = (heights[:, planes] > below[planes, cuts]).astype(float)

    gaps = cdist(u, u, "sqeuclidean")
    among_sites = emulator.site_correlation(sites)
    plain = []
    stepped = []
    for length, nugget in product((0.25, 1.0, 4.0), (1e-12, 1e-8, 1e-4, 1e-2)):
        correlation = np.exp(-0.5 * gaps / length**2) * among_sites + 1.0
        inverse_factor = inverse_cholesky(correlation + np.diag(nugget + 1e-3 * distances[rows] ** 6))
        errors = inverse_factor @ values
        shapes = inverse_factor @ steps
        norms = (shapes**2).sum(axis=0)
        total = np.sum(errors**2)
        gains = ((shapes.T @ errors) ** 2).sum(axis=1) / norms
        best = int(np.argmax(gains >= gains.max() * (1.0 - 1e-9)))  # Of equal splits, one along an axis.
        volume = np.exp(-2.0 * np.log(np.diag(inverse_factor)).mean())
        plain.append(total * volume)
        stepped.append(((total - gains[best]) * volume, best, np.sqrt(gains[best] / norms[best])))
    left, best, size = min(stepped)
    if left * settings.JUMP_GAIN > min(plain) or size < 1.0:
        return None

    plane = planes[best]
    low = below[planes[best], cuts[best]]
    high = above[planes[best], cuts[best]]
    draws = emulator.scale(signature.calls.query(fit.reported_theta[:, block.columns]).theta) @ normals[plane]
    close = np.mean((draws > low) & (draws < high)) > 0.05 or abs(draws.mean() - (low + high) / 2) < 5 * draws.std()
    if plane < p:
        ends = np.interp([low, high], np.sort(u[:, plane]), np.sort(theta[:, plane]))
        where = f"as {signature.labels[plane]} goes from {ends[0]:.6g} to {ends[1]:.6g}"
    else:
        side = steps[:, best] > 0
        pair = np.unravel_index(np.where(side[:, None] & ~side, gaps, np.inf).argmin(), gaps.shape)
        ends = theta[list(pair)]
        where = f"near {signature.describe(ends.mean(axis=0))}"
    times = rounded(size / np.sqrt(len(fit.observation.data)))
    return Jump(f"The simulator is discontinuous: its output jumps by {times} times the noise {where}.", close)
