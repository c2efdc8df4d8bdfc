"""From a surface and samples of its error to a field's emulator, in components in which that error is white."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis, reduce_outputs
from pymc_adaptcal.emulator.coordinates import Coordinates
from pymc_adaptcal.emulator.field.bends import Bends
from pymc_adaptcal.emulator.field.emulator import FieldEmulator
from pymc_adaptcal.emulator.field.regression import Surface
from pymc_adaptcal.emulator.geometry import Geometry
from pymc_adaptcal.emulator.training import Training

_LEAST_VARIANCE = 1e-8
"""Of the error, in units of the noise."""


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """A surface through the `runs`, of which some are `near` the posterior. The error's covariance is the sum of the
    mean outer products of the rows of each of the `samples`."""

    runs: Training
    bends: Bends
    surface: Surface
    near: Array
    samples: list[Array]
    sloped: bool = False

    @property
    def variances(self) -> Array:
        return np.sum([np.mean(rows**2, axis=0) for rows in self.samples], axis=0)

    @property
    def loss(self) -> float:
        """About twice the nats that the error costs, were it independent between the data."""
        return float(np.log1p(self.variances / self.runs.noise**2).sum())


def as_emulator(fit: SurfaceFit, geometry: Geometry) -> FieldEmulator:
    runs = fit.runs
    level, slopes, curvature, errors = fit.surface
    seen = np.isfinite(runs.noise)
    centre = runs.scale(runs.inputs.theta[fit.near]).mean(axis=0)
    draws = runs.scale(geometry.draws[: settings.SURFACE_COMPONENTS])
    moves = (draws - centre) @ slopes + fit.bends(draws) @ curvature
    # An unobserved output must keep what is large beside its own error.
    units = np.where(seen, runs.noise, np.sqrt(fit.variances + 1e-6 * moves.var(axis=0)))
    units = np.where(units > 0, units, 1.0)
    rows = np.vstack([moves, *fit.samples])
    basis = reduce_outputs(np.vstack([rows, -rows]), units, np.ones(2 * len(rows)), settings.SURFACE_COMPONENTS)[0]
    to_components = (basis.vectors / units**2).T

    loadings = np.linalg.qr((basis.vectors / runs.noise)[:, seen].T).R.T
    covariance = sum(_covariance(own, to_components, loadings) for own in fit.samples)
    variances, axes = np.linalg.eigh(covariance)
    sds = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    # The error is white in any rotation of these components. In this one, the observed outputs need only the first.
    rotation = np.linalg.svd((axes * sds).T @ loadings).U
    vectors = (axes * sds @ rotation).T @ basis.vectors
    to_components = to_components @ (axes / sds) @ rotation
    vectors[loadings.shape[1] :, seen] = 0.0

    # What the components cannot hold of the surface stays as it is amid the near runs.
    middle = centre @ slopes
    offset = level + middle - middle @ to_components @ vectors
    leftover = sum(np.mean((own - own @ to_components @ vectors) ** 2, axis=0) for own in fit.samples)
    no_pairs = fit.bends.first[:0]
    return FieldEmulator(
        runs.signature,
        Coordinates(runs.scale, slopes @ to_components),
        fit.bends if curvature.any() else replace(fit.bends, first=no_pairs, second=no_pairs),
        (curvature if curvature.any() else curvature[:0]) @ to_components,
        Basis(offset, vectors, np.asarray(leftover)),
        max(loadings.shape[1], 1),
        runs.ids,
        runs.inputs,
        (runs.outputs - offset) @ to_components,
        errors @ to_components,
        fit.near,
        fit.sloped,
    )


def _covariance(errors: Array, to_components: Array, loadings: Array) -> Array:
    """That of the errors' components, shrunk towards independent outputs as far as predicts held-out errors best.

    `loadings` take components to the whitened data, whose own noise hides any smaller error.
    """
    scores = errors @ to_components
    independent = (to_components.T * np.mean(errors**2, axis=0)) @ to_components
    seen = scores @ loadings
    target = loadings.T @ independent @ loadings

    def loss(shrinkage: float) -> float:
        total = 0.0
        for fold in np.array_split(np.arange(len(seen)), min(settings.ERROR_FOLDS, len(seen))):
            rest = np.delete(seen, fold, axis=0)
            cov = np.eye(len(target)) + (1.0 - shrinkage) * rest.T @ rest / len(rest) + shrinkage * target
            total += len(fold) * np.linalg.slogdet(cov)[1] + np.sum(seen[fold].T * np.linalg.solve(cov, seen[fold].T))
        return total

    # Independent data do not mind any shrinkage, but their correlations with unobserved outputs do.
    most = max(2.0 * len(target) / (len(target) + len(seen)), settings.ERROR_SHRINKAGES[0])
    shrinkage = min((own for own in settings.ERROR_SHRINKAGES if own <= most), key=loss)
    return (1.0 - shrinkage) * scores.T @ scores / len(scores) + shrinkage * independent
