"""A Gaussian process conditioned on runs, in scaled inputs.

Its J columns are independent and share one correlation function, so one factorisation serves them all.
Covariances here are relative: column j's is `variances[j]` times theirs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.kernels import Correlation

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
