"""What the fine runs add to an emulator of the coarse ones: fine = factor·coarse + δ."""

from dataclasses import replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.evidence import Evidence
from pymc_adaptcal.emulator.gp.hyperparameters import Setting
from pymc_adaptcal.emulator.gp.optimizer import at_prior, descend
from pymc_adaptcal.emulator.gp.preparation import thinned
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import Points, squared_distances
from pymc_adaptcal.emulator.gp.solvers import Exact


def error_covariance(process: ConditionedGP, weights: Array) -> Array:
    """The components' covariance (J, J) that makes the runs most likely, with these `weights`."""
    assert isinstance(process.solver, Exact)
    by_row = weights[process.solver.owners]
    return (process.innovations.T * by_row) @ process.innovations / by_row.sum()


def best_correction(whole: Evidence, setting: Setting, coarse: ConditionedGP, cov: Array) -> dict[str, float]:
    """Its hyperparameters, given the `coarse` level's process, its `setting` and its components' covariance."""
    variance = max(float(np.trace(cov)), 1e-300)
    evidence = replace(_near_fine_runs(whole, coarse), variance=variance)
    found = at_prior(evidence, setting)
    if (is_fine := ~evidence.points.coarse).sum() >= 2:
        fine = evidence.values[is_fine]
        predicted = coarse.mean(evidence.points[is_fine])
        fine = fine - fine.mean(axis=0)
        predicted = predicted - predicted.mean(axis=0)
        # The search starts from the regression of one level on the other, at the size of δ that suits it best.
        slope = np.sum(fine * predicted) / max(np.sum(predicted**2), 1e-300)
        sizes = found.values["correction_size"] + np.arange(-9.0, 7.0, 3.0)
        starts = [found.with_values(factor=slope, correction_size=size + np.log(max(slope**2, 1.0))) for size in sizes]
        found = descend(evidence, min(starts, key=evidence.cost)).setting
    return {name: float(found.values[name]) for name in evidence.priors}


def _near_fine_runs(evidence: Evidence, coarse: ConditionedGP) -> Evidence:
    points = evidence.points
    kernel = coarse.kernel
    fine = np.flatnonzero(~points.coarse)[::-1][: settings.CORRECTION_FINE_RUNS]
    if not len(fine):
        return evidence
    inputs = np.hstack([kernel.features(points.u), points.sites / kernel.site_lengths])
    gaps = squared_distances(inputs[points.coarse], inputs[fine], exact=True)
    # Order each fine run beside its nearest coarse run, so that thinning keeps both Jacobians or neither.
    couples = np.column_stack([fine, gaps.argmin(axis=0)]).ravel()
    order = np.concatenate([couples, np.argsort(gaps.min(axis=1), kind="stable")[: settings.CORRECTION_COARSE_RUNS]])
    order = order[np.sort(np.unique(order, return_index=True)[1])]
    # Coarse Jacobians say nothing of δ unless there are fine ones to compare.
    sloped = points.sloped & points.sloped[fine].any()
    return evidence.only(*thinned(order, sloped, points.u.shape[1], settings.CORRECTION_DERIVATIVES))


def component_covariance(process: ConditionedGP, weights: Array, excess: Array) -> Array:
    """That of the fine level's error near the best runs, (J, J).

    All components share one relative covariance, so the shapes of the coarse model's error and of δ's are mixed. Few
    runs show few of δ's directions, so its shape leans on a flattened form of the coarse model's.
    """
    is_coarse = process.rows.points.coarse
    of_coarse = error_covariance(process, weights * is_coarse)
    values, vectors = np.linalg.eigh(of_coarse)
    roots = np.sqrt(np.maximum(values, max(1e-6 * values[-1], 1e-300)))
    of_delta = settings.CORRECTION_SHRINKAGE * (vectors * (roots / roots.sum())) @ vectors.T
    if (known := np.sum(~is_coarse[process.rows.points.owners]) - 1) > 0:  # One row only fixes the mean of δ.
        seen = error_covariance(process, 1.0 * ~is_coarse)
        of_delta += known * seen / max(np.trace(seen), 1e-300)
    of_delta *= np.trace(of_coarse) / np.trace(of_delta)
    share = _share_of_delta(process, excess)
    return (1.0 - share) * of_coarse + share * of_delta


def _share_of_delta(process: ConditionedGP, excess: Array) -> float:
    """In the fine level's variance beside the best runs. At the runs themselves, both errors vanish."""
    assert process.kernel.correction
    points = process.rows.points
    best = points[np.argsort(excess, kind="stable")[: 2 * points.u.shape[1] + 2]]
    fine = Points.fine(best.u + 0.5 * (best.u - np.roll(best.u, 1, axis=0)), best.sites)
    inherited = process.kernel.correction.factor**2 * process.variance(replace(fine, coarse=~fine.coarse))
    return float(np.clip(1.0 - np.median(inherited / process.variance(fine)), settings.LEAST_CORRECTION_SHARE, 1.0))
