"""Fitting both levels: a plain emulator of the coarse runs, then the correction from the fine ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import NEGLIGIBLE, Basis, output_units
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.levels.emulator import Correction, LevelEmulator
from pymc_adaptcal.emulator.linalg import JITTER, inverse_cholesky
from pymc_adaptcal.emulator.training import Hyperparameters, Training
from pymc_adaptcal.spec.limits import USUAL_COMPONENTS

_MEAN, _SD = np.array([1.0, np.log(0.02), 0.0, np.log(JITTER)]), np.array([0.5, 2.5, 0.7, 15.0])
"""The prior of the factor, and of the logarithms of the size, the length and the fine level's nugget."""
_POWER = 3.0
"""The components are far from independent, so together they count as no more than this many."""
_MAX_RUNS = 60
"""The correction's hyperparameters are fitted on at most this many of the best fine runs."""
_SHRINKAGE = 3.0
"""The shape of the correction's covariance is guessed with the weight of this many runs."""


def correct(
    base: GPEmulator, runs: Training, start: Hyperparameters | None, *, optimize: bool
) -> tuple[LevelEmulator, Hyperparameters]:
    """The emulator of all runs, from that of the coarse ones. It must have an unknown constant mean, and no trend."""
    fine = np.flatnonzero(~runs.inputs.coarse)
    fine = fine[np.argsort(-runs.excess[fine], kind="stable")]
    theta, coarse_theta = runs.inputs.theta[fine], runs.inputs.theta[np.searchsorted(runs.ids, base.ids)]
    u, k, nugget = base.scale(theta), base.process.correlation, max(base.nugget, JITTER)
    # The correction is measured at pairs, so their coarse runs are interpolated however badly they fit.
    twins = cdist(coarse_theta, theta, "chebyshev") == 0
    process = replace(base.process, nuggets=np.where(twins.any(axis=1), nugget, base.process.nuggets))
    basis, embedding, values = _widened(base, runs, runs.outputs[fine])
    coarse_cov = (embedding.T * base.variances) @ embedding

    sites, features = np.empty((len(u), 0)), k.features(u)
    whitened = process.whitened(u, sites) if len(u) else np.empty((0, len(process.u)))
    residuals = Residuals(
        k.kernel,
        cdist(features, features, "sqeuclidean"),
        values,
        whitened @ process.innovations @ embedding,
        process.prior(u, sites, u, sites) - whitened @ whitened.T,
        float(np.trace(coarse_cov)),
    )
    kept = start and not optimize and start["fitted"] == len(fine)
    hyper = np.array(start["hyper"]) if start and kept else residuals.best(slice(-_MAX_RUNS, None))
    correction, fine_nugget = _unpack(hyper)
    shift = (values - correction.factor * residuals.coarse).sum(axis=0) / max(len(fine), 1)

    def emulator(rotation: Array, variances: Array) -> LevelEmulator:
        return LevelEmulator(
            runs.signature,
            base.scale,
            replace(basis, vectors=rotation.T @ basis.vectors),
            k,
            correction,
            fine_nugget,
            nugget,
            np.vstack([coarse_theta, theta]),
            np.arange(len(runs.ids)) < len(base.ids),
            np.vstack([process.values @ embedding, values - shift]) @ rotation,
            np.concatenate([process.nuggets, np.full(len(fine), fine_nugget)]),
            shift @ rotation,
            variances,
            np.concatenate([base.ids, runs.ids[fine]]),
        )

    draft = emulator(np.eye(len(shift)), np.empty(0))
    share = _correction_share(draft, base, runs)
    variances, rotation = np.linalg.eigh((1.0 - share) * coarse_cov + share * residuals.shape(hyper, coarse_cov))
    result = emulator(rotation[:, ::-1], np.maximum(variances[::-1], 1e-300))
    vars(result)["inverse_factor"] = draft.inverse_factor
    unexplained = correction.size / (correction.size + correction.factor**2)
    pairs = int(twins.any(axis=0).sum())
    return result, {"hyper": hyper.tolist(), "fitted": len(fine), "pairs": pairs, "unexplained": unexplained}


def _unpack(hyper: Array) -> tuple[Correction, float]:
    size, length, nugget = np.exp(hyper[1:]).tolist()
    return Correction(float(hyper[0]), size, length), nugget


def _widened(base: GPEmulator, runs: Training, outputs: Array) -> tuple[Basis, Array, Array]:
    """The coarse basis with the directions that only fine outputs take, orthonormal in units of the noise.

    With it come the matrix that takes the coarse components there, and the fine outputs' components.
    """
    spread = runs.outputs[np.argsort(runs.excess, kind="stable")[: 2 + len(runs.ids) // 2]].std(axis=0)
    unit = output_units(runs.noise, spread)
    axes, embedding = np.linalg.qr((base.basis.vectors / unit).T)
    rows = (outputs - base.basis.offset) / unit
    _, sizes, extra = np.linalg.svd(rows - rows @ axes @ axes.T, full_matrices=False)
    extra = extra[sizes > max(NEGLIGIBLE, 1e-12 * np.linalg.norm(rows))][:USUAL_COMPONENTS]
    axes = np.vstack([axes.T, extra])
    values = rows @ axes.T
    leftover = ((rows - values @ axes) ** 2).sum(axis=0) / max(len(rows), 1) * unit**2
    return Basis(base.basis.offset, axes * unit, leftover), np.pad(embedding.T, [(0, 0), (0, len(extra))]), values


def _correction_share(draft: LevelEmulator, base: GPEmulator, runs: Training) -> float:
    """How much of the error near the best runs is the correction's.

    All components share one relative covariance, so the two errors' shapes over the outputs are mixed by this.
    """
    best = runs.inputs[np.argsort(runs.excess, kind="stable")[: 2 * runs.signature.n_params + 2]]
    # Beside the runs, and not at them, where both errors vanish.
    u = base.scale(best.theta)
    probes = replace(best, theta=base.scale.inverse(u + 0.5 * (u - np.roll(u, 1, axis=0))), coarse=best.coarse & False)
    shares = draft.correction.factor**2 * base.variance(probes) / draft.variance(probes)
    return float(np.clip(1.0 - np.median(shares), 0.05, 1.0))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The `fine` runs' components, and the `coarse` emulator's there, with its relative covariance `cov`.

    `r2` are the squared distances between them, and `variance` is the sum of the coarse components'.
    """

    kernel: str
    r2: Array
    fine: Array
    coarse: Array
    cov: Array
    variance: float

    def standardized(self, hyper: Array) -> tuple[Array, Array]:
        """Each run's error given those before, and the inverse of its sd. The first only fixes the mean of δ."""
        (correction, nugget), count = _unpack(hyper), len(self.r2)
        cov = correction.factor**2 * self.cov + correction.covariance(self.kernel, self.r2) + nugget * np.eye(count)
        misses = self.fine - correction.factor * self.coarse
        inverse = inverse_cholesky(cov[1:, 1:] - cov[:1, 1:] - cov[1:, :1] + cov[0, 0])
        return inverse @ (misses[1:] - misses[0]), inverse.diagonal()

    def loss(self, hyper: Array) -> float:
        (errors, precisions), z = self.standardized(hyper), (hyper - _MEAN) / _SD
        value = min(_POWER, errors.shape[1]) * (0.5 * np.sum(errors**2) / self.variance - np.log(precisions).sum())
        # The factor's prior has heavy tails, in case the coarse model is in other units.
        return float(value + np.log1p(z[0] ** 2) + 0.5 * z[1:] @ z[1:])

    def best(self, rows: slice) -> Array:
        """The most probable hyperparameters, given some of the runs."""
        if len(self.r2) < 2:
            return _MEAN
        own = Residuals(
            self.kernel, self.r2[rows, rows], self.fine[rows], self.coarse[rows], self.cov[rows, rows], self.variance
        )
        fine, coarse = (part - part.mean(axis=0) for part in (own.fine, own.coarse))
        fitted = np.r_[np.sum(fine * coarse) / max(np.sum(coarse**2), 1e-300), _MEAN[1:]]
        start = min([_MEAN, fitted], key=own.loss)
        # Few runs cannot tell noise from a correction that varies.
        top = np.log(0.5) if len(own.r2) > 8 else _MEAN[3]
        bounds = [(None, None), (-25.0, 30.0), (-3.0, 3.0), (_MEAN[3], top)]
        simplex = np.vstack([start, start + np.diag([0.05, -2.0, 0.5, 10.0])])
        limits = {"initial_simplex": simplex, "maxfev": 200, "fatol": 0.02, "xatol": np.inf}
        return minimize(own.loss, start, method="Nelder-Mead", bounds=bounds, options=limits).x

    def shape(self, hyper: Array, coarse_cov: Array) -> Array:
        """The covariance of δ's components, with the trace of the coarse model's.

        Few runs show few of its directions, so it leans on a flattened form of the coarse model's.
        """
        values, vectors = np.linalg.eigh(coarse_cov)
        root = np.sqrt(np.maximum(values, 1e-6 * values[-1]))
        cov = _SHRINKAGE * (vectors * (root / root.sum())) @ vectors.T
        if len(self.r2) > 1:
            errors = self.standardized(hyper)[0]
            cov += len(errors) * errors.T @ errors / max(np.sum(errors**2), 1e-300)
        return cov * self.variance / np.trace(cov)
