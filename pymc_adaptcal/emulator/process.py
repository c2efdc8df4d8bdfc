"""A Gaussian process conditioned on runs, in scaled inputs.

Its J columns are independent and share one correlation function, so one factorisation serves them all.
Covariances here are relative: column j's is `variances[j]` times theirs.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.kernels import Correlation

Pullback = Callable[[Array, Array], Array]

JITTER = 1e-13


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ for LLᵀ = matrix, adding to the diagonal only if rounding has made it indefinite."""
    for extra in (0.0, *np.logspace(-13, -1, 7)):
        shifted = matrix + extra * np.eye(len(matrix)) if extra else matrix
        factor, failed = lapack.dpotrf(shifted, lower=1, clean=1)
        if not failed:
            return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    raise np.linalg.LinAlgError("The emulator's correlation matrix is not positive definite.")


def regressors(u: Array, sites: Array, linear: bool) -> Array:
    """The trend's regression functions, a row for each run."""
    ones = np.ones((len(u), 1))
    return np.hstack([ones, sites, u]) if linear else ones


@dataclass(frozen=True, eq=False)
class Process:
    """Runs at `u` (M, p) and `sites` (M, d) gave `values` (M, J), each up to its relative nugget."""

    correlation: Correlation
    u: Array
    sites: Array
    values: Array
    nuggets: Array
    coefficients: Array
    variances: Array

    @property
    def linear(self) -> bool:
        return len(self.coefficients) > 1

    @cached_property
    def features(self) -> Array:
        return self.correlation.features(self.u)

    def prior(self, u: Array, sites: Array, other_u: Array, other_sites: Array) -> Array:
        """The correlations between two lists of (u, site) pairs before any run."""
        k = self.correlation
        return self.between(u, other_u) * k.between_sites(sites, other_sites) + k.constant

    def between(self, u: Array, other_u: Array) -> Array:
        """The θ factor of the correlation."""
        k = self.correlation
        return k.radial(cdist(k.features(u), k.features(other_u), "sqeuclidean"))

    def to_runs(self, u: Array) -> Array:
        """The θ factor of the correlation with each run, (S, M)."""
        k = self.correlation
        return k.radial(cdist(k.features(u), self.features, "sqeuclidean"))

    @cached_property
    def whitener(self) -> Array:
        """The inverse Cholesky factor of the runs' correlation matrix."""
        return inverse_cholesky(self.prior(self.u, self.sites, self.u, self.sites) + np.diag(self.nuggets))

    def whiten(self, rows: Array) -> Array:
        """The whitener applied along the last axis, which may be overwritten."""
        flat = rows.reshape(-1, rows.shape[-1])
        return blas.dtrmm(1.0, self.whitener, flat.T, lower=1, overwrite_b=1).T.reshape(rows.shape)

    @cached_property
    def innovations(self) -> Array:
        return self.whitener @ (self.values - regressors(self.u, self.sites, self.linear) @ self.coefficients)

    @cached_property
    def dual(self) -> Array:
        """K⁻¹·(values − trend)."""
        return self.whitener.T @ self.innovations

    def paired(self, u: Array, sites: Array) -> tuple[Array, Array]:
        """At C pairs (u, site): the mean (C, J), and the whitened correlations with the runs (C, M)."""
        w = self.whiten(self.prior(u, sites, self.u, self.sites))
        return regressors(u, sites, self.linear) @ self.coefficients + w @ self.innovations, w

    def condition(self, u: Array, sites: Array, nugget: float) -> "Process":
        """The process with more runs that come out as predicted, by extending the factorisation."""
        mean, w = self.paired(u, sites)
        nuggets = np.full(len(u), nugget)
        corner = inverse_cholesky(self.prior(u, sites, u, sites) + np.diag(nuggets) - w @ w.T)
        grown = replace(
            self,
            u=np.vstack([self.u, u]),
            sites=np.vstack([self.sites, sites]),
            values=np.vstack([self.values, mean]),
            nuggets=np.concatenate([self.nuggets, nuggets]),
        )
        blocks = [[self.whitener, np.zeros(w.T.shape)], [-corner @ w @ self.whitener, corner]]
        vars(grown)["whitener"] = np.asfortranarray(np.block(blocks))
        return grown

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run's error (M, J) when predicted from the others, and its relative variance (M,)."""
        precision = np.einsum("im,im->m", self.whitener, self.whitener)
        return self.dual / precision[:, None], 1.0 / precision


class _SharedSites:
    """Whitening for runs that share few sites: summing the whitener's rows by site first saves a factor M/U."""

    def __init__(self, process: Process, sites: Array) -> None:
        distinct, index = np.unique(process.sites, axis=0, return_inverse=True)
        self._order = np.argsort(index.ravel(), kind="stable")
        self._index, self._innovations = index.ravel(), process.innovations
        self._rows = np.ascontiguousarray(process.whitener.T)
        self._to_sites = process.correlation.between_sites(sites, distinct)
        self._level = process.correlation.constant * self._rows.sum(axis=0)
        self._sums = csr_array((np.ones(len(index)), (self._index, np.arange(len(index)))))

    def whiten(self, radial: Array) -> Array:
        sums = copy(self._sums)  # nutpie's threads share this object.
        sums.data = radial[self._order]
        return self._to_sites @ (sums @ self._rows) + self._level

    def pullback(self, d_mean: Array, d_symmetric: Array, whitened: Array) -> Array:
        d_sums = (d_mean @ self._to_sites).T @ self._innovations.T - (self._to_sites.T @ d_symmetric) @ whitened
        return np.vecdot(d_sums[self._index], self._rows)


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
            return mean, self._floor + constant - w @ w.swapaxes(1, 2)
        variance = np.maximum(1.0 + JITTER + constant - np.einsum("snm,snm->sn", w, w), JITTER)
        return mean, variance[..., None] if full else variance

    def linearize(self, u: Array) -> tuple[Array, Array, Pullback]:
        """`moments` at one u, and the map from their cotangents to u's."""
        process, k, shared = self.process, self.process.correlation, self._shared_sites
        steps = k.features(u) - process.features
        r2 = np.einsum("mq,mq->m", steps, steps)
        w = shared.whiten(k.radial(r2)) if shared else process.whiten(k.radial(r2) * self.to_runs + k.constant)
        mean = (w @ process.innovations).T + self._trend(u)

        def pullback(d_mean: Array, d_cov: Array) -> Array:
            if shared:
                d_radial = shared.pullback(d_mean, d_cov + d_cov.T, w)
            else:
                d_w = d_mean.T @ process.innovations.T - (d_cov + d_cov.T) @ w
                d_rows = blas.dtrmm(1.0, process.whitener, d_w.T, lower=1, trans_a=1, overwrite_b=1).T
                d_radial = np.einsum("nm,nm->m", d_rows, self.to_runs)
            d_features = (2.0 * d_radial * k.radial_slope(r2)) @ steps
            return k.bend_slope(u) * (k.metric @ d_features) + self._slopes @ d_mean.sum(1)

        return mean, self._floor + k.constant - w @ w.T, pullback

    @cached_property
    def _shared_sites(self) -> "_SharedSites | None":
        worthwhile = len(self.sites) >= 16 and 3 * len(np.unique(self.process.sites, axis=0)) <= len(self.process.u)
        return _SharedSites(self.process, self.sites) if worthwhile else None

    def expression(self, u: Any, xp: Any) -> tuple[Any, Any]:
        """`moments` at one u, from the plain array operations of `xp`."""
        process, k = self.process, self.process.correlation
        r2 = ((k.features(u, xp) - process.features) ** 2).sum(axis=1)
        w = (k.radial(r2, xp) * self.to_runs + k.constant) @ process.whitener.T
        return (w @ process.innovations).T + self._trend(u), self._floor + k.constant - w @ w.T

    @cached_property
    def _floor(self) -> Array:
        """The sites' correlations, with enough jitter that rounding leaves a covariance positive."""
        return self.among + JITTER * np.eye(len(self.sites))

    def _trend(self, u: Any) -> Any:
        return self._level + (u @ self._slopes)[..., None]
