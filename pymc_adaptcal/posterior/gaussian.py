"""The density of whitened data given the emulator's moments, and its gradients, in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_adaptcal.arrays import Array


class Density(NamedTuple):
    """The value, and its gradients: for the mean, twice that for `relative`, and for the data and the design."""

    value: float
    d_mean: Array
    d_relative: Array
    d_system: list[Array]


class System:
    """log N(data; design·c, I + design·Cov(c)·designᵀ) + (r/2)·log 2π.

    The components c (J, n) are independent, and component j has the covariance `variances[j]` times `relative`.
    """

    def __init__(self, data: Array, design: Array, variances: Array) -> None:
        self.data, self.design, self._variances = data, design, variances
        rows, size = design.shape
        self.sensitivity = float(variances.max() * np.vdot(design, design))
        """About how many nats the density moves for a unit of error in `relative`."""
        self._gains = design.diagonal().copy()
        self._direct = (
            len(variances) == 1 and rows == size and np.count_nonzero(design) == np.count_nonzero(self._gains)
        )
        if self._direct:
            self._pairs = np.outer(variances * self._gains, self._gains)
        else:
            self._axes: Array | None = None
            self._reduced = design
            if rows > size:
                self._axes, self._reduced = np.linalg.qr(design)
            scaled = self._reduced.reshape(len(self._reduced), len(variances), -1) * variances[:, None]
            self._scaled = scaled.reshape(-1, scaled.shape[2])

    def density(self, mean: Array, relative: Array, *, fixed: bool) -> Density:
        """`d_system` is empty if `fixed`. Raises `LinAlgError` if rounding has made the covariance indefinite."""
        return (self._site_by_site if self._direct else self._mixed)(mean, relative, fixed)

    def _site_by_site(self, mean: Array, relative: Array, fixed: bool) -> Density:
        """Each site is observed on its own, which spares all products with the design."""
        value, weights, inverse = _standard(self.data - self._gains * mean[0], relative * self._pairs)
        d_relative = weights[:, None] * weights
        d_relative -= inverse
        d_relative *= self._pairs
        d_system = []
        if not fixed:
            spread = (self._variances * self._gains)[:, None] * relative
            d_system = [-weights, np.outer(weights, mean + weights @ spread) - inverse @ spread]
        return Density(value, (weights * self._gains)[None], d_relative, d_system)

    def _mixed(self, mean: Array, relative: Array, fixed: bool) -> Density:
        axes, reduced, scaled = self._axes, self._reduced, self._scaled
        residuals = self.data - self.design @ mean.ravel()
        inside = residuals if axes is None else residuals @ axes
        spread = (scaled @ relative).reshape(reduced.shape)
        value, weights, inverse = _standard(inside, spread @ reduced.T)
        if axes is not None:
            residuals -= axes @ inside
            value -= 0.5 * (residuals @ residuals)
        pull = (weights @ reduced).reshape(mean.shape)
        d_relative = (pull.T * self._variances) @ pull - scaled.T @ (inverse @ reduced).reshape(scaled.shape)
        if fixed:
            return Density(value, pull, d_relative, [])
        moved, shrink = mean.ravel() + weights @ spread, inverse @ spread
        if axes is not None:
            weights, shrink = axes @ weights + residuals, axes @ shrink
        return Density(value, pull, d_relative, [-weights, np.outer(weights, moved) - shrink])


def _standard(residuals: Array, cov: Array) -> tuple[float, Array, Array]:
    """For C = I + `cov`, which is overwritten: the log density, C⁻¹·residuals and C⁻¹."""
    flat = cov.ravel()
    flat[:: len(cov) + 1] += 1.0
    root, failed = lapack.dpotrf(flat.reshape(cov.shape).T, lower=0, clean=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError
    half = lapack.dtrtri(root, lower=0, overwrite_c=1)[0]
    inverse = half @ half.T
    weights = inverse @ residuals
    return np.add.reduce(np.log(half.diagonal())) - 0.5 * (residuals @ weights), weights, inverse


def log_normal(residuals: Array, cov: Array) -> Array:
    """The value of `_standard` for a batch of residuals (S, k), with `cov` (S, k, k) or its diagonal."""
    if cov.ndim == 2:
        return -0.5 * (residuals**2 / (1.0 + cov) + np.log1p(cov)).sum(axis=1)
    # NumPy has no batched triangular solve, but a bordered matrix's factor ends in L⁻¹·residuals.
    count, k = residuals.shape
    bordered = np.empty((count, k + 1, k + 1))
    bordered[:, :k, :k], bordered[:, k, :k], bordered[:, :k, k] = cov, residuals, residuals
    bordered[:, k, k] = 1e100
    np.einsum("skk->sk", bordered)[:, :k] += 1.0
    try:
        root = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:  # Rounding in the covariance outweighs a tiny noise.
        values, vectors = np.linalg.eigh(cov)
        return log_normal((residuals[:, None] @ vectors)[:, 0], np.abs(values))
    return -0.5 * (root[:, k, :k] ** 2).sum(axis=1) - np.log(np.einsum("skk->sk", root)[:, :k]).sum(axis=1)
