"""A Gaussian process conditioned on runs, in scaled inputs.

Its J columns are independent and share one correlation function, so one factorisation serves them all.
Covariances here are relative: column j's is `variances[j]` times theirs.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Correlation, squared_distances
from pymc_adaptcal.emulator.linalg import extended, inverse_cholesky


def regressors(u: Array, sites: Array, linear: bool) -> Array:
    """The trend's regression functions, a row for each run."""
    ones = np.ones((len(u), 1))
    return np.hstack([ones, sites, u]) if linear else ones


@dataclass(frozen=True, eq=False)
class ConditionedGP:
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
        return k.radial(squared_distances(k.features(u), k.features(other_u)))

    def to_runs(self, u: Array) -> Array:
        """The θ factor of the correlation with each run, (S, M)."""
        k = self.correlation
        return k.radial(squared_distances(k.features(u), self.features))

    @cached_property
    def inverse_factor(self) -> Array:
        """The inverse Cholesky factor of the runs' correlation matrix."""
        return inverse_cholesky(self.block(0, len(self.u)))

    def block(self, start: int, stop: int) -> Array:
        """Some rows of the runs' correlation matrix, up to the column of the last of them."""
        rows = self.prior(self.u[start:stop], self.sites[start:stop], self.u[:stop], self.sites[:stop])
        np.einsum("ii->i", rows[:, start:])[:] += self.nuggets[start:stop]
        return rows

    def whiten(self, rows: Array) -> Array:
        """The inverse factor applied along the last axis, which may be overwritten."""
        flat = rows.reshape(-1, rows.shape[-1])
        return blas.dtrmm(1.0, self.inverse_factor, flat.T, lower=1, overwrite_b=1).T.reshape(rows.shape)

    @cached_property
    def innovations(self) -> Array:
        return self.inverse_factor @ (self.values - regressors(self.u, self.sites, self.linear) @ self.coefficients)

    @cached_property
    def kriging_weights(self) -> Array:
        """K⁻¹·(values − trend)."""
        return self.inverse_factor.T @ self.innovations

    @cached_property
    def slopes(self) -> Array:
        """The trend's derivatives in u, (p, J)."""
        p = self.u.shape[1]
        return self.coefficients[-p:] if self.linear else np.zeros((p, self.values.shape[1]))

    def mean(self, u: Array, sites: Array) -> Array:
        """At C pairs (u, site), (C, J)."""
        trend = regressors(u, sites, self.linear) @ self.coefficients
        return trend + self.prior(u, sites, self.u, self.sites) @ self.kriging_weights

    def warped_slopes(self, u: Array, sites: Array) -> Array:
        """The derivatives (C, p, J) of the mean, without its trend, in the warped inputs."""
        k = self.correlation
        features = k.features(u)
        slopes = k.radial_with_slope(squared_distances(features, self.features))[1] * k.between_sites(sites, self.sites)
        steps = ((row - self.features).T * slope for row, slope in zip(features, slopes, strict=True))
        return np.array([2.0 * k.metric @ (step @ self.kriging_weights) for step in steps])

    def whitened(self, u: Array, sites: Array) -> Array:
        """Their whitened correlations with the runs, (C, M)."""
        return self.whiten(self.prior(u, sites, self.u, self.sites))

    def condition(self, u: Array, sites: Array, nugget: float) -> "ConditionedGP":
        """The process with more runs that come out as predicted, by extending the factorisation."""
        grown = replace(
            self,
            u=np.vstack([self.u, u]),
            sites=np.vstack([self.sites, sites]),
            values=np.vstack([self.values, self.mean(u, sites)]),
            nuggets=np.concatenate([self.nuggets, np.full(len(u), nugget)]),
        )
        vars(grown)["inverse_factor"] = extended(self.inverse_factor, grown.block(len(self.u), len(grown.u)))
        return grown

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run's error (M, J) when predicted from the others, and its relative variance (M,)."""
        precision = np.einsum("im,im->m", self.inverse_factor, self.inverse_factor)
        return self.kriging_weights / precision[:, None], 1.0 / precision


class Updater:
    """Keeps the factorisation of a process's first runs, so that M more cost O(M·runs²) and not O(runs³).

    Its answers do not depend on what it has kept, so a resumed design equals an unbroken one.
    """

    def __init__(self) -> None:
        self._kept: tuple[list[bytes], Array] = [], np.empty((0, 0))

    def inverse_factor(self, process: ConditionedGP, first: int) -> Array:
        parts = *astuple(process.correlation), process.u[:first], process.sites[:first], process.nuggets[:first]
        key, kept = [np.asarray(part).tobytes() for part in parts], self._kept
        if kept[0] != key:
            self._kept = kept = key, inverse_cholesky(process.block(0, first))
        return extended(kept[1], process.block(first, len(process.u)))
