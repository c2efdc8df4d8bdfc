"""A Gaussian process at calls that share their parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.contraction import ByPairOfSites, ByRun, BySite, Contraction
from pymc_adaptcal.emulator.gp.process import ConditionedGP, regressors
from pymc_adaptcal.emulator.linalg import JITTER, pivoted_root
from pymc_adaptcal.emulator.predictor import Errors, Gaussian, Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query

_CHUNK = 2**17
"""Numbers in the largest temporary array of a batched prediction, so that it stays in the cache."""


class SitePredictor(Predictor):
    """The x factor of the kernel is computed once, and the θ factor once for all sites."""

    def __init__(self, emulator: Gaussian, calls: Calls, process: ConditionedGP, site_scale: Scale) -> None:
        super().__init__(emulator, calls)
        self.process, self.site_scale, self.sites = process, site_scale, site_scale(calls.sites)
        self.to_runs = process.correlation.between_sites(self.sites, process.sites)
        self.among = process.correlation.between_sites(self.sites, self.sites)
        self._level = (regressors(np.zeros(calls.index.shape), self.sites, process.linear) @ process.coefficients).T

    def whitened(self, u: Array) -> Array:
        """The whitened correlations with the runs, (S, n_sites, M)."""
        rows = self.process.to_runs(u)[:, None, :] * self.to_runs
        rows += self.process.correlation.constant
        return self.process.whiten(rows)

    def mean(self, theta: Array) -> Array:
        weights, u = self.process.kriging_weights, self.emulator.scale(theta)
        loadings = (weights.T[:, None, :] * self.to_runs).reshape(-1, len(weights))
        mean = (self.process.to_runs(u) @ loadings.T).reshape(len(u), *self._level.shape)
        return mean + self._trend(u) + self.process.correlation.constant * weights.sum(0)[:, None]

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        if len(theta) > (step := max(1, _CHUNK // self.to_runs.size)):
            parts = [self.moments(theta[i : i + step], full=full) for i in range(0, len(theta), step)]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        w = self.whitened(u := self.emulator.scale(theta))
        mean = (w.reshape(-1, w.shape[-1]) @ self.process.innovations).reshape(*w.shape[:2], -1)
        mean = mean.swapaxes(1, 2) + self._trend(u)
        if full and len(self.sites) > 1:
            return mean, self._before - w @ w.swapaxes(1, 2)
        variance = np.maximum(1.0 + JITTER + self.process.correlation.constant - np.einsum("snm,snm->sn", w, w), JITTER)
        return mean, variance[..., None] if full else variance

    def slopes(self, theta: Array) -> Array:
        u = self.emulator.scale(theta)
        slopes = self.process.warped_slopes(np.tile(u, (len(self.sites), 1)), self.sites)
        slopes = slopes * self.process.correlation.warped_with_slope(u)[1][:, None] + self.process.slopes
        return slopes * self.emulator.scale.slope(theta)[:, None]

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        k, scale = self.process.correlation, self.emulator.scale
        inputs, warp_slope = k.warped_with_slope(u := scale(theta))
        steps = inputs @ k.metric - self.process.features
        radial, radial_slope = k.radial_with_slope(np.vecdot(steps, steps))
        contract = self._rough if tolerance and self._rough and self._rough.rounding < tolerance else self._precise
        mean, explained, inner = contract(radial)

        def pullback(d_mean: Array, d_cov: Array) -> Array:
            d_u = 2.0 * warp_slope * (k.metric @ ((inner(d_mean, d_cov) * radial_slope) @ steps))
            return (d_u + self.process.slopes @ d_mean.sum(1) if self.process.linear else d_u) * scale.slope(theta)

        return mean + self._trend(u), self._before - explained, pullback

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        process, k, u = self.process, self.process.correlation, self.emulator.scale(theta, xp)
        r2 = ((k.features(u, xp) - process.features) ** 2).sum(axis=1)
        w = (k.radial(r2, xp) * self.to_runs + k.constant) @ process.inverse_factor.T
        return (w @ process.innovations).T + self._trend(u), self._before - w @ w.T

    def errors(self, theta: Array) -> Errors:
        return SiteErrors(self, theta)

    @cached_property
    def _groups(self) -> tuple[Array, Array] | None:
        """The correlations with the runs' distinct sites, and which each run has, if grouping by them pays."""
        distinct, index = np.unique(self.process.sites, axis=0, return_inverse=True)
        if len(self.sites) < 16 or 3 * len(distinct) > len(index):
            return None
        return self.process.correlation.between_sites(self.sites, distinct), index.ravel()

    @cached_property
    def _precise(self) -> Contraction:
        return BySite(self.process, *self._groups) if self._groups else ByRun(self.process, self.to_runs)

    @cached_property
    def _rough(self) -> ByPairOfSites | None:
        if not self._groups:
            return None
        counts = np.bincount(self._groups[1])
        return ByPairOfSites(self.process, *self._groups) if counts.max() <= 2.0 * counts.mean() else None

    @cached_property
    def _before(self) -> Array:
        """The covariance before any run, with enough jitter that rounding leaves what follows positive."""
        return self.among + JITTER * np.eye(len(self.sites)) + self.process.correlation.constant

    def _trend(self, u: Any) -> Any:
        return self._level + (u @ self.process.slopes)[..., None] if self.process.linear else self._level


class SiteErrors(Errors):
    """Uses the kernel's product form, so that nothing has the size (S·n)²."""

    def __init__(self, field: SitePredictor, theta: Array) -> None:
        self.field, self.process, self.u = field, field.process, field.emulator.scale(theta)
        self._whitened = field.whitened(self.u)
        self._flat = self._whitened.reshape(-1, self._whitened.shape[2])

    def with_runs(self, runs: Query) -> tuple[Array, Array]:
        by_theta, by_site, whitened, variance = self._factors(runs)
        cross = by_theta[:, None] * by_site + self.process.correlation.constant
        cross -= (self._flat @ whitened.T).reshape(cross.shape)
        return cross, variance

    def weighted(self, weights: Array, runs: Query) -> tuple[Array, Array]:
        by_theta, by_site, whitened, variance = self._factors(runs)
        flat = weights.reshape(-1, weights.shape[2])
        sums = (flat @ by_site).reshape(*weights.shape[:2], -1) * by_theta[:, None]
        sums += self.process.correlation.constant * weights.sum(axis=2, keepdims=True)
        sums -= ((weights @ self._whitened).reshape(len(flat), -1) @ whitened.T).reshape(sums.shape)
        return sums, variance

    def among(self, rows: Array, weights: Array) -> Array:
        cov = self.process.between(self.u[rows], self.u)[:, None, :, None] * (weights @ self.field.among)[:, :, None]
        cov += self.process.correlation.constant * weights.sum(axis=2)[..., None, None]
        known = (weights @ self._whitened[rows]).reshape(-1, self._flat.shape[1])
        return cov - (known @ self._flat.T).reshape(cov.shape)

    def paths(self, count: int, rng: np.random.Generator) -> Array:
        """With several sites, draws from the prior that are corrected at the runs."""
        process, (size, n_sites, _) = self.process, self._whitened.shape
        if n_sites == 1:
            root = pivoted_root(
                process.between(self.u, self.u) + process.correlation.constant - self._flat @ self._flat.T
            )
            return (rng.standard_normal((count, root.shape[1])) @ root.T)[..., None]
        u = np.vstack([self.u, process.u])
        sites, index = np.unique(np.vstack([self.field.sites, process.sites]), axis=0, return_inverse=True)
        by_theta = pivoted_root(process.between(u, u))
        by_site = pivoted_root(process.correlation.between_sites(sites, sites))[index.ravel()]
        noise = rng.standard_normal((by_theta.shape[1], count * by_site.shape[1]))
        draws = (by_theta @ noise).reshape(len(u), count, -1).swapaxes(0, 1)
        level = np.sqrt(process.correlation.constant) * rng.standard_normal((count, 1))
        at_runs = (draws[:, size:] * by_site[n_sites:]).sum(axis=2) + level
        at_runs += np.sqrt(process.nuggets) * rng.standard_normal(at_runs.shape)
        paths = (draws[:, :size] @ by_site[:n_sites].T).reshape(count, -1) + level
        paths -= process.whiten(at_runs) @ self._flat.T
        return paths.reshape(count, size, n_sites)

    def _factors(self, runs: Query) -> tuple[Array, Array, Array, Array]:
        """The runs' correlations in θ and in x, their whitened ones with the runs so far, and their variances."""
        process, u, sites = self.process, self.field.emulator.scale(runs.theta), self.field.site_scale(runs.sites)
        whitened = process.whitened(u, sites)
        variance = 1.0 + process.correlation.constant - np.einsum("cm,cm->c", whitened, whitened)
        by_site = process.correlation.between_sites(self.field.sites, sites)
        return process.between(self.u, u), by_site, whitened, np.maximum(variance, JITTER)
