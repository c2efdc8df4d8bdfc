"""What is left to learn of the posterior, and how much of it one more run would teach.

Averaged over the simulators that the emulator finds plausible, KL(true posterior ‖ surrogate posterior) is
the mutual information between θ and the simulator, given the data and the runs.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.emulator.gp.process import JITTER
from pymc_adaptcal.posterior.likelihood import Likelihood

_PATHS = 32


class Information:
    """Information measures over equal-weight particles `theta` of the surrogate posterior.

    `emulator` may have anticipated runs that the likelihood's own has not.
    """

    def __init__(self, likelihood: Likelihood, theta: Array, emulator: Emulator | None = None) -> None:
        self.likelihood, self.emulator = likelihood, emulator or likelihood.emulator
        self.u = self.emulator.scale(theta)
        self.whitened = self.emulator.field.whitened(self.u)
        # The particles were drawn before any anticipated run, so the data pull on them as they did then.
        mean, self.relative = likelihood.emulator.relative_moments(theta)
        self.residuals = likelihood.miss(mean, theta)
        self.inverse = likelihood.inverse(self.relative)
        self.pull = np.tensordot((self.inverse @ self.residuals[..., None])[..., 0], likelihood.factor, 1)

    def screen(self, theta: Array, sites: Array) -> Array:
        """The gain of each candidate to first order in the emulator's error, at a small part of the cost."""
        to_particles, to_sites, whitened, variance = self._candidates(theta, sites)
        count, n_components, n_sites = self.pull.shape
        pull = self.pull.reshape(-1, n_sites)
        shifts = (pull @ to_sites).reshape(count, n_components, -1) * to_particles[:, None]
        shifts += self.emulator.process.correlation.constant * self.pull.sum(axis=2, keepdims=True)
        shifts -= ((self.pull @ self.whitened).reshape(len(pull), -1) @ whitened.T).reshape(shifts.shape)
        return 0.5 * shifts.var(axis=0).sum(axis=0) / variance

    def gain(self, theta: Array, sites: Array) -> Array:
        """The expected fall in KL divergence from a run at each candidate, in nats."""
        to_particles, to_sites, whitened, variance = self._candidates(theta, sites)
        cross = to_particles[:, None] * to_sites + self.emulator.process.correlation.constant
        cross -= (self.whitened.reshape(-1, whitened.shape[1]) @ whitened.T).reshape(cross.shape)
        gain = np.zeros(len(theta))
        for pull, sharpness in zip(self.pull.swapaxes(0, 1), self._sharpness, strict=True):
            if self.likelihood.diagonal:
                shift, explained = pull * cross[:, 0], sharpness[:, 0] * cross[:, 0] ** 2
            else:
                shift, explained = (pull[:, None] @ cross)[:, 0], (cross * (sharpness @ cross)).sum(axis=1)
            left = np.maximum(1.0 - explained / variance, 1e-12)
            gain += np.log(shift.var(axis=0) / variance + left.mean(axis=0)) - np.log(left).mean(axis=0)
        return 0.5 * gain

    def remaining(self, rng: np.random.Generator) -> float:
        """The mutual information itself, in nats. It cannot exceed the logarithm of the particles' number."""
        process, field, factor = self.emulator.process, self.emulator.field, self.likelihood.factor
        count, _, n_runs = self.whitened.shape
        flat = factor.reshape(len(factor), -1)
        paths = self._paths(rng)
        # Matheron's rule conditions each path on the data, as seen from a particle of its own.
        owners = rng.integers(count, size=_PATHS)
        own = paths[np.arange(_PATHS), :, owners].reshape(_PATHS, -1)
        surprise = self.residuals[owners] - own @ flat.T - rng.standard_normal((_PATHS, len(flat)))
        pull = np.tensordot((self.inverse[owners] @ surprise[..., None])[..., 0], factor, 1)
        paths += process.between(self.u[owners], self.u)[:, None, :, None] * (pull @ field.among)[:, :, None]
        paths += process.correlation.constant * pull.sum(axis=2)[..., None, None]
        known = (pull @ self.whitened[owners]).reshape(-1, n_runs)
        paths -= (known @ self.whitened.reshape(-1, n_runs).T).reshape(paths.shape)

        misses = self.residuals - paths.swapaxes(1, 2).reshape(_PATHS, count, -1) @ flat.T
        log_weights = -0.5 * (misses**2).sum(axis=2) - self.likelihood.log_normal(self.residuals, self.relative)
        log_weights -= log_weights.max(axis=1, keepdims=True)
        log_weights -= np.log(np.exp(log_weights).mean(axis=1, keepdims=True))
        return max(float((np.exp(log_weights) * log_weights).mean()), 0.0)

    @cached_property
    def _sharpness(self) -> list[Array]:
        """For each component, the precision (S, n_sites, n_sites) that the data lend its error."""
        return [part.T @ self.inverse @ part for part in self.likelihood.factor.swapaxes(0, 1)]

    def _candidates(self, theta: Array, sites: Array) -> tuple[Array, Array, Array, Array]:
        emulator, process = self.emulator, self.emulator.process
        u, sites = emulator.scale(theta), emulator.site_scale(sites)
        whitened = process.paired(u, sites)[1]
        variance = 1.0 + process.correlation.constant - np.einsum("cm,cm->c", whitened, whitened)
        to_sites = process.correlation.between_sites(emulator.field.sites, sites)
        return process.between(self.u, u), to_sites, whitened, np.maximum(variance, JITTER) + emulator.nugget

    def _paths(self, rng: np.random.Generator) -> Array:
        """Joint draws (paths, J, S, n_sites) of the emulator's error: prior draws, corrected at the runs."""
        process, field = self.emulator.process, self.emulator.field
        count, n_sites, n_runs = self.whitened.shape
        n_draws = _PATHS * self.likelihood.factor.shape[1]
        u = np.vstack([self.u, process.u])
        sites, index = np.unique(np.vstack([field.sites, process.sites]), axis=0, return_inverse=True)
        by_theta = _root(process.between(u, u))
        by_site = _root(process.correlation.between_sites(sites, sites))[index.ravel()]
        noise = rng.standard_normal((by_theta.shape[1], n_draws * by_site.shape[1]))
        draws = (by_theta @ noise).reshape(len(u), n_draws, -1).swapaxes(0, 1)
        level = np.sqrt(process.correlation.constant) * rng.standard_normal((n_draws, 1))
        at_runs = (draws[:, count:] * by_site[n_sites:]).sum(axis=2) + level
        at_runs += np.sqrt(process.nuggets) * rng.standard_normal(at_runs.shape)
        paths = (draws[:, :count] @ by_site[:n_sites].T).reshape(n_draws, -1) + level
        paths -= process.whiten(at_runs) @ self.whitened.reshape(-1, n_runs).T
        return paths.reshape(_PATHS, -1, count, n_sites)


def _root(matrix: Array) -> Array:
    """F with FFᵀ = matrix, by pivoted Cholesky, which needs no jitter however singular the matrix is."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, lower=1, tol=1e-15)
    return np.tril(factor)[np.argsort(pivots), :rank]
