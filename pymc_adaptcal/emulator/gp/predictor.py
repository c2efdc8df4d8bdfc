"""A Gaussian process at fixed sites."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.contraction import ByPairOfSites, ByRun, BySite, Contraction, Pullback
from pymc_adaptcal.emulator.gp.process import JITTER, Process, regressors


class Slice:
    """A process at fixed sites, as a function of u. The x factor of the kernel is computed once."""

    def __init__(self, process: Process, sites: Array) -> None:
        self.process, self.sites = process, sites
        k, beta = process.correlation, process.coefficients
        self.to_runs = k.between_sites(sites, process.sites)
        self.among = k.between_sites(sites, sites)
        d, p = sites.shape[1], process.u.shape[1]
        self._slopes = beta[1 + d :] if process.linear else np.zeros((p, beta.shape[1]))
        self._level = (regressors(np.zeros((len(sites), p)), sites, process.linear) @ beta).T

    def whitened(self, u: Array) -> Array:
        """The whitened correlations with the runs, (S, n_sites, M)."""
        rows = self.process.to_runs(u)[:, None, :] * self.to_runs
        rows += self.process.correlation.constant
        return self.process.whiten(rows)

    def mean(self, u: Array) -> Array:
        """(S, J, n_sites), at far less cost than `moments`."""
        dual = self.process.dual
        loadings = (dual.T[:, None, :] * self.to_runs).reshape(-1, len(dual))
        mean = (self.process.to_runs(u) @ loadings.T).reshape(len(u), *self._level.shape)
        return mean + self._trend(u) + self.process.correlation.constant * dual.sum(0)[:, None]

    def moments(self, u: Array, *, full: bool = True) -> tuple[Array, Array]:
        """The mean (S, J, n_sites) and the relative covariance (S, n_sites, n_sites), or its diagonal."""
        w = self.whitened(u)
        mean = (w.reshape(-1, w.shape[-1]) @ self.process.innovations).reshape(*w.shape[:2], -1)
        mean = mean.swapaxes(1, 2) + self._trend(u)
        constant = self.process.correlation.constant
        if full and len(self.sites) > 1:
            return mean, self._before - w @ w.swapaxes(1, 2)
        variance = np.maximum(1.0 + JITTER + constant - np.einsum("snm,snm->sn", w, w), JITTER)
        return mean, variance[..., None] if full else variance

    def linearize(self, u: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        """`moments` at one u, and their `Pullback` to u.

        The covariance may have rounding errors up to `tolerance`, if that is faster.
        """
        k = self.process.correlation
        bent, bend_slope = k.bend_with_slope(u)
        steps = bent @ k.metric - self.process.features
        radial, radial_slope = k.radial_with_slope(np.vecdot(steps, steps))
        contract = self._rough if tolerance and self._rough and self._rough.rounding < tolerance else self._precise
        mean, explained, inner = contract(radial)

        def pullback(d_mean: Array, d_cov: Array) -> Array:
            d_u = 2.0 * bend_slope * (k.metric @ ((inner(d_mean, d_cov) * radial_slope) @ steps))
            return d_u + self._slopes @ d_mean.sum(1) if self.process.linear else d_u

        return mean + self._trend(u), self._before - explained, pullback

    @cached_property
    def jitter(self) -> float:
        """What the diagonal of a relative covariance needs to stay positive, judged at runs, where it is least."""
        u = self.process.u[:: -(1 + len(self.process.u) // 8)]
        return 1e-12 - 4.0 * min(float(np.linalg.eigvalsh(self.moments(u)[1]).min()), 0.0)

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

    def expression(self, u: Any, xp: Any) -> tuple[Any, Any]:
        """`moments` at one u, from the plain array operations of `xp`."""
        process, k = self.process, self.process.correlation
        r2 = ((k.features(u, xp) - process.features) ** 2).sum(axis=1)
        w = (k.radial(r2, xp) * self.to_runs + k.constant) @ process.whitener.T
        return (w @ process.innovations).T + self._trend(u), self._before - w @ w.T

    @cached_property
    def _before(self) -> Array:
        """The covariance before any run, with enough jitter that rounding leaves what follows positive."""
        return self.among + JITTER * np.eye(len(self.sites)) + self.process.correlation.constant

    def _trend(self, u: Any) -> Any:
        return self._level + (u @ self._slopes)[..., None] if self.process.linear else self._level
