"""The density of whitened data given the emulator's moments, and its gradients, in NumPy."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_adaptcal.arrays import Array


class LogDensity(NamedTuple):
    """The value, and its gradients: for the mean, twice that for `relative`, for `scatter`, the data and the design."""

    value: float
    d_mean: Array
    d_relative: Array
    d_scatter: Array | None
    d_system: list[Array]


class RowsByCall:
    """The rows of a design with `width` columns, each of which belongs to one of `n_calls` calls.

    A call's rows can be rotated so that no more than `width` of them depend on it. If that `pays`, `kept` are the
    owners of those. Otherwise they are `owners`.
    """

    def __init__(self, owners: Array, width: int, n_calls: int) -> None:
        calls, counts = np.unique(owners, return_counts=True)
        self.owners = owners
        self.n_calls = n_calls
        self.pays = len(calls) * width < len(owners)
        self.kept = calls.repeat(width) if self.pays else owners
        self.one_each = np.array_equal(self.kept, np.arange(n_calls))
        filled = np.arange(counts.max()) < counts[:, None]
        order = np.argsort(owners, kind="stable")
        self._table = np.full(filled.shape, len(owners))
        self._places = np.flatnonzero(filled)[np.argsort(order)]
        self._table[filled] = order

    @cached_property
    def indicator(self) -> Array:
        """(n_calls, kept rows), which sums the rows of each call."""
        return (np.arange(self.n_calls)[:, None] == self.kept).astype(float)

    def by_call(self, values: Any, xp: Any = np) -> Any:
        """Rows as a table (calls, rows of each, ...), padded with zeros."""
        return (
            values[None] if len(self._table) == 1 else xp.concatenate([values, xp.zeros_like(values[:1])])[self._table]
        )

    def by_row(self, table: Array) -> Array:
        return table[0] if len(table) == 1 else table.reshape(-1, *table.shape[2:])[self._places]

    def rotate(self, design: Array) -> tuple[Array, Array]:
        """Each call's orthonormal axes (calls, rows of each, width), and the design's `kept` rows along them."""
        axes, reduced = np.linalg.qr(self.by_call(design))
        return axes, reduced.reshape(-1, design.shape[1])


class System(ABC):
    """log N(data; D·c, I + D·Cov(c)·Dᵀ) + (r/2)·log 2π, where the design says what D is.

    Row j of the components c (J, n) has the covariance `variances[j]` times `relative`. The rows are independent,
    but for a `scatter` F (J·n, rank), which adds F·Fᵀ.
    """

    def __init__(self, data: Array, design: Array, variances: Array, rows: RowsByCall) -> None:
        self.sensitivity = float(variances.max() * np.vdot(design, design))
        """About how many nats the density moves for a unit of error in `relative`."""
        self._data = data
        self._design = design
        self._variances = variances
        self._rows = rows
        self._floor = 0.0
        if rows.pays:
            self._axes, self._design = rows.rotate(design)
            self._data = (rows.by_call(data)[:, None] @ self._axes).ravel()
            self._outside = data - self._unrotated(self._data[:, None])[:, 0]
            self._floor = -0.5 * (self._outside @ self._outside)

    def density(self, mean: Array, relative: Array, scatter: Array | None, *, fixed: bool) -> LogDensity:
        """`d_system` is empty if `fixed`. Raises `LinAlgError` if rounding has made the covariance indefinite."""
        predicted, cov, spread = self._moments(mean, relative)
        if scatter is not None:
            loadings = self._full_design @ scatter
            cov += loadings @ loadings.T
        value, weights, inverse = _standard(self._data - predicted, cov)
        d_mean, d_relative = self._gradients(weights, inverse)
        d_scatter = None
        if scatter is not None:
            d_scatter = self._full_design.T @ (np.outer(weights, weights @ loadings) - inverse @ loadings)
        if fixed:
            return LogDensity(value + self._floor, d_mean, d_relative, d_scatter, [])
        given = mean + (self._variances * d_mean) @ relative
        shrink = self._shrink(inverse, spread)
        if scatter is not None:
            given += (scatter @ (weights @ loadings)).reshape(mean.shape)
            shrink += self._own_columns(inverse @ loadings @ scatter.T)
        if self._rows.pays:
            weights = self._unrotated(weights[:, None])[:, 0] + self._outside
            shrink = self._unrotated(shrink)
        d_design = weights[:, None] * self._seen(given) - shrink
        return LogDensity(value + self._floor, d_mean, d_relative, d_scatter, [-weights, d_design])

    @property
    def _full_design(self) -> Array:
        """D itself, (r, J·n)."""
        return self._design

    def _own_columns(self, full: Array) -> Array:
        """The entries of a matrix like D that the design holds."""
        return full

    def _unrotated(self, kept: Array) -> Array:
        return self._rows.by_row(self._axes @ kept.reshape(len(self._axes), -1, kept.shape[1]))

    @abstractmethod
    def _moments(self, mean: Array, relative: Array) -> tuple[Array, Array, Array]:
        """D·mean, D·Cov(c)·Dᵀ without the scatter, and what `_shrink` needs."""

    @abstractmethod
    def _gradients(self, weights: Array, inverse: Array) -> tuple[Array, Array]:
        """`d_mean` and `d_relative`, from the results of `_standard`."""

    @abstractmethod
    def _shrink(self, inverse: Array, spread: Array) -> Array:
        """`inverse`·D·Cov(c), in the design's shape."""

    @abstractmethod
    def _seen(self, components: Array) -> Array:
        """What each row of the design multiplies."""


class ByCall(System):
    """Each datum depends on one call. The design is (r, J), and `variances` are (J, 1)."""

    def __init__(self, data: Array, design: Array, variances: Array, rows: RowsByCall) -> None:
        super().__init__(data, design, variances, rows)
        self._scaled = self._design * variances.T
        self._pairs = np.dot(self._scaled, self._design.T)

    @property
    def _full_design(self) -> Array:
        return (self._design[:, :, None] * self._rows.indicator.T[:, None]).reshape(len(self._design), -1)

    def _own_columns(self, full: Array) -> Array:
        return full.reshape(*self._design.shape, -1)[np.arange(len(full)), :, self._rows.kept]

    def _moments(self, mean: Array, relative: Array) -> tuple[Array, Array, Array]:
        if not self._rows.one_each and len(relative) > 1:
            mean = mean[:, kept := self._rows.kept]
            relative = relative[kept][:, kept]
        return np.vecdot(self._design, mean.T), relative * self._pairs, relative

    def _gradients(self, weights: Array, inverse: Array) -> tuple[Array, Array]:
        d_mean = self._design.T * weights
        d_relative = weights[:, None] * weights
        d_relative -= inverse
        d_relative *= self._pairs
        if self._rows.one_each:
            return d_mean, d_relative
        sums = self._rows.indicator
        return d_mean @ sums.T, sums @ d_relative @ sums.T

    def _shrink(self, inverse: Array, spread: Array) -> Array:
        return (inverse * spread) @ self._scaled

    def _seen(self, components: Array) -> Array:
        return components.T[self._rows.owners] if components.shape[1] > 1 else components.T


class Mixed(System):
    """Any datum may depend on any call. The design is (r, J·n), and `variances` are (J, n)."""

    def __init__(self, data: Array, design: Array, variances: Array, rows: RowsByCall) -> None:
        super().__init__(data, design, variances, rows)
        self._scaled = (self._design * variances.ravel()).reshape(-1, variances.shape[1])

    def _moments(self, mean: Array, relative: Array) -> tuple[Array, Array, Array]:
        spread = (self._scaled @ relative).reshape(self._design.shape)
        return self._design @ mean.ravel(), spread @ self._design.T, spread

    def _gradients(self, weights: Array, inverse: Array) -> tuple[Array, Array]:
        d_mean = (weights @ self._design).reshape(self._variances.shape)
        explained = self._scaled.T @ (inverse @ self._design).reshape(self._scaled.shape)
        return d_mean, (d_mean * self._variances).T @ d_mean - explained

    def _shrink(self, inverse: Array, spread: Array) -> Array:
        return inverse @ spread

    def _seen(self, components: Array) -> Array:
        return components.ravel()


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
