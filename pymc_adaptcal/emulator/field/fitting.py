"""Fitting a field's emulator: a surface through the runs near the posterior, and the covariance of what it misses.

What it misses is the part of the slopes that no run has resolved, and of the bends. Kept across observed and
unobserved outputs, that is the approximation error of Kaipio and Somersalo (2005).
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.field.bends import Bends
from pymc_adaptcal.emulator.field.components import SurfaceFit, as_emulator
from pymc_adaptcal.emulator.field.emulator import FieldEmulator
from pymc_adaptcal.emulator.field.regression import Surface, regress
from pymc_adaptcal.emulator.findings import CoarseDropped, FaultyJacobian, Findings
from pymc_adaptcal.emulator.geometry import Geometry
from pymc_adaptcal.emulator.linalg import inverse_cholesky
from pymc_adaptcal.emulator.training import Training
from pymc_adaptcal.spec.limits import MIN_RUNS

_FRESH_DRAWS, _NEGLIGIBLE = 128, 1e-3
"""So many draws show what is new to the runs, if that is more than this share of their variance."""


def fit_field(runs: Training, geometry: Geometry, faults: tuple[FaultyJacobian, ...], known: Findings) -> FieldEmulator:
    if runs.jacobians is not None and faults:
        faulty = np.any([runs.levels[fault.level] for fault in faults], axis=0)
        runs = replace(runs, jacobians=np.where(faulty[:, None, None], np.nan, runs.jacobians))
    fits = {level: _of_level(runs.only(own), geometry) for level, own in runs.levels.items() if own.sum() >= MIN_RUNS}
    # With just one run at each level, those two make the surface.
    fit = fits.get("fine") or fits.get("coarse") or _of_level(runs, geometry)
    dropped = known.dropped
    if len(fits) == 2 and (both := _corrected(fits["coarse"], fit.runs, geometry)):
        # With few runs, the fine level's own error says little, and its surface is no use.
        pairs = len(both.runs.ids)
        if pairs < settings.PAIRS_TO_DROP or both.loss < fit.loss:
            fit = both
        else:
            explained = max(1.0 - both.loss / max(fit.loss, 1e-300), 0.0)
            dropped = CoarseDropped(pairs, explained, int(runs.ids[runs.inputs.coarse].min()))
    elif len(fits) == 2 and len(fit.runs.ids) < settings.PAIRS_TO_DROP:
        fit = fits["coarse"]
    return replace(as_emulator(fit, geometry), findings=Findings(dropped, faults))


def _of_level(runs: Training, geometry: Geometry, bends: Bends | None = None) -> SurfaceFit:
    # A few Jacobians tell more than any number of values, but not if the runs have since moved on.
    _, near = _remoteness(runs, settings.SURFACE_WINDOW)
    sloped = runs.sloped[near].sum() >= MIN_RUNS
    if sloped:
        runs = runs.only(runs.sloped)
    remoteness, near = _remoteness(runs, settings.SURFACE_WINDOW_WITH_JACOBIANS if sloped else settings.SURFACE_WINDOW)
    kept = np.sort(np.argsort(remoteness, kind="stable")[: min(np.isfinite(remoteness).sum(), settings.SURFACE_RUNS)])
    runs = runs.only(kept)
    remoteness = remoteness[kept]
    near = near[kept]
    x = runs.scale(runs.inputs.theta)
    gaps = np.zeros(runs.outputs.shape, bool) if runs.gap_variances is None else runs.gap_variances > 0
    is_correction = bends is not None
    bends = bends or Bends.around(geometry, x[near].mean(axis=0))
    if sloped:
        surface, samples = _from_jacobians(geometry, bends, runs, near, gaps)
        return SurfaceFit(runs, bends, surface, near, [samples], sloped=True)
    surface = regress(geometry, bends, x, runs.outputs, runs.noise, remoteness, gaps)
    # A correction's slopes, or a forecast's, do not say where the posterior's draws lie.
    if not is_correction and np.isfinite(runs.noise).any():
        novelty, usual = _novelty(x, runs.scale(geometry.draws), surface.slopes / runs.noise)
        tests = novelty > settings.SURFACE_NOVELTY * usual
        if tests.sum() < MIN_RUNS:
            return _untested(runs, bends, surface, x, usual)
        if not tests[near].all():
            near = _nearest(np.where(tests, remoteness / remoteness[tests].min(), np.inf))
    # A gap holds no error, so the runs that have the output stand for all. Where none has, it is as good as unknown.
    counts = np.sum(~gaps[near], axis=0)
    errors = surface.errors[near] * np.sqrt(near.sum() / np.maximum(counts, 1))
    if gaps.any():
        unknown = np.random.default_rng(0).standard_normal(errors.shape) * runs.outputs.std(axis=0)
        errors = np.where(counts >= settings.MIN_ERROR_SAMPLES, errors, unknown)
    return SurfaceFit(runs, bends, surface, near, [errors])


def _untested(runs: Training, bends: Bends, surface: Surface, x: Array, usual: float) -> SurfaceFit:
    """If no run can tell the error: θ matters as much across the runs' span as along it, and no bend reaches there.

    `usual` is a draw's squared distance from that span.
    """
    level = surface.level + bends(x).mean(axis=0) @ surface.curvature
    plane = surface._replace(level=level, curvature=np.zeros(surface.curvature.shape))
    errors = (runs.outputs - runs.outputs.mean(axis=0)) * np.sqrt(usual / max(x.var(axis=0).sum(), 1e-300))
    return SurfaceFit(runs, bends, plane, np.arange(len(x)) >= len(x) - MIN_RUNS, [errors])


def _remoteness(runs: Training, window: int) -> tuple[Array, Array]:
    """How far from the posterior each run is, from 1 up to infinity for a wild one, and which runs count as near it.

    It goes by the misfits of the runs made at about the same time. A run's own would favour those with small errors.
    """
    misfits = runs.excess + max(np.isfinite(runs.noise).sum(), 1)
    usual = median_filter(misfits, min(window, len(misfits)), mode="mirror")
    remoteness = np.maximum(usual, misfits / (0.2 * settings.SURFACE_WILD)) / usual.min()
    remoteness[(misfits > settings.SURFACE_WILD * usual) | (remoteness > settings.SURFACE_WILD**3)] = np.inf
    if np.isfinite(remoteness).sum() < MIN_RUNS:
        return np.ones(len(misfits)), np.ones(len(misfits), bool)
    return remoteness, _nearest(remoteness)


def _nearest(remoteness: Array) -> Array:
    """At least half of the runs that are not wild."""
    enough = np.sort(remoteness)[max(np.isfinite(remoteness).sum() // 2, MIN_RUNS) - 1]
    return remoteness <= max(settings.FIELD_NEAR, enough)


def _novelty(x: Array, draws: Array, slopes: Array) -> tuple[Array, float]:
    """The squared distance of each run from the span of the others, and that of a posterior draw from the span of all.

    A run that lies much closer than a draw is too easy to predict, so its error understates a draw's. Such are the
    iterations of an ensemble smoother, and the small steps of a Jacobian by differences. The prior's `draws` stand
    for the posterior's, once they are narrowed by the `slopes` of the whitened data.
    """
    origin = draws.mean(axis=0)  # About the runs' own mean, each would lie in the span of the others.
    x = x - origin
    draws = draws - origin
    mixtures, sizes, _ = np.linalg.svd(draws @ slopes / np.sqrt(len(draws)), full_matrices=False)
    taken = mixtures[:_FRESH_DRAWS] * (1.0 - 1.0 / np.hypot(1.0, sizes)) @ mixtures.T
    draws = draws[:_FRESH_DRAWS] - taken @ draws
    squares = np.vecdot(draws, draws)
    ridge = _NEGLIGIBLE * squares.mean()
    root = inverse_cholesky(x @ x.T + ridge * np.eye(len(x)))
    along = draws @ x.T @ root.T
    return 1.0 / np.vecdot(root.T, root.T), float(ridge + np.median(squares - np.vecdot(along, along)))


def _from_jacobians(
    geometry: Geometry, bends: Bends, runs: Training, near: Array, gaps: Array
) -> tuple[Surface, Array]:
    """The surface with the near runs' mean Jacobian, and rows whose mean outer product is its error's covariance.

    For a quadratic with the Hessian H and steps δ from the mean, the error ½·δᵀHδ has half the covariance of δᵀHδ′,
    and Hδ is how a run's Jacobian differs from the mean. So n runs give n² samples of it.
    """
    assert runs.jacobians is not None
    x = runs.scale(runs.inputs.theta)
    rows = np.flatnonzero(near)[-settings.SURFACE_JACOBIANS :]
    count = len(rows)
    given = np.maximum(np.sum(~gaps[rows], axis=0), 1)
    changes = runs.jacobians[rows] / np.reshape(runs.scale.slope(runs.inputs.theta[rows]), (-1, 1, x.shape[1]))
    changes[gaps[rows]] = 0.0
    slopes = changes.sum(axis=0).T / given
    changes -= slopes.T
    changes[gaps[rows]] = 0.0
    curvature = np.zeros((len(bends.first), len(given)))
    if count >= settings.FIELD_BENDS_WITH_JACOBIANS:
        curvature, changes = bends.from_slopes(x[rows], changes, geometry.windows[1], runs.noise)
        slopes -= bends.pullback(x[rows].mean(axis=0), curvature.T).T
    residuals = (runs.outputs - x @ slopes - bends(x) @ curvature) * ~gaps
    level = residuals[near].sum(axis=0) / np.maximum(np.sum(~gaps[near], axis=0), 1)
    errors = (residuals - level) * ~gaps * np.where(near, near.sum() / (near.sum() - 1), 1.0)[:, None]

    samples = (changes @ (x[rows] - x[rows].mean(axis=0)).T).mT[~np.eye(count, dtype=bool)]
    # The factors undo the centring, and add the errors of the mean Jacobian and of the level.
    samples *= count / (count - 1) * np.sqrt((0.5 + 1.5 / count) * count / given)
    # A rough solver misses by more than its Jacobians show.
    excess = np.maximum(np.mean(errors[near] ** 2, axis=0) - 2.0 * np.mean(samples**2, axis=0), 0.0)
    samples += np.sqrt(excess) * np.random.default_rng(0).standard_normal(samples.shape)
    return Surface(level, slopes, curvature, errors), samples


def _corrected(coarse: SurfaceFit, fine: Training, geometry: Geometry) -> SurfaceFit | None:
    """fine = factor·coarse + δ, with a surface for δ through the runs that were made at both levels, if enough were."""
    rows = {theta.tobytes(): row for row, theta in enumerate(coarse.runs.inputs.theta)}
    coarse_rows = np.array([rows.get(theta.tobytes(), -1) for theta in fine.inputs.theta])
    if np.sum(coarse_rows >= 0) < settings.MIN_FINE_RUNS:
        return None
    fine = fine.only(coarse_rows >= 0)
    coarse_rows = coarse_rows[coarse_rows >= 0]
    paired = coarse.runs.only(coarse_rows)
    fine_changes, coarse_changes = (own.outputs - own.outputs.mean(axis=0) for own in (fine, paired))
    squares = np.maximum(np.vecdot(coarse_changes.T, coarse_changes.T), 1e-300)
    factor = np.vecdot(fine_changes.T, coarse_changes.T) / squares
    delta = replace(fine, outputs=fine.outputs - factor * paired.outputs)
    if fine.jacobians is not None and paired.jacobians is not None:
        delta = replace(delta, jacobians=fine.jacobians - factor[:, None] * paired.jacobians)
    if fine.gap_variances is not None and paired.gap_variances is not None:
        delta = replace(delta, gap_variances=fine.gap_variances + paired.gap_variances)
    found = _of_level(delta, geometry, coarse.bends)
    kept = np.isin(fine.ids, found.runs.ids)
    at_pairs = coarse.surface._replace(errors=coarse.surface.errors[coarse_rows[kept]])
    surface = Surface(*(factor * first + second for first, second in zip(at_pairs, found.surface, strict=True)))
    samples = [factor * coarse.samples[0], *found.samples]
    return SurfaceFit(fine.only(kept), coarse.bends, surface, found.near, samples, coarse.sloped)
