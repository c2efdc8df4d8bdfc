"""A Gaussian process conditioned on values and gradients, with a kernel that is radial in its inputs x.

Two gradients have the covariance −2φ′·I − 4φ″·δδᵀ, where δ joins their runs. So across the span of the runs, each
direction is a small system of its own with the same matrix −2φ′, and only the span needs a large one. Its size
does not grow with the parameters once they outnumber the runs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.linalg import inverse_cholesky

CONSTANT = 1.0
"""The relative variance of the unknown mean."""


def profile(kernel: str, r2: Any, xp: Any = np) -> tuple[Any, Any, Any]:
    """φ, −2φ′ and −4φ″ at a squared distance, which may be symbolic."""
    if kernel == "squared_exponential":
        value = xp.exp(-0.5 * r2)
        return value, value, -value
    order = {"matern32": 3.0, "matern52": 5.0}[kernel]
    s = xp.sqrt(order * r2 + 1e-36)
    decay, value = xp.exp(-s), KERNELS[kernel](r2, xp)
    if kernel == "matern32":
        return value, 3.0 * decay, -9.0 * decay / s
    return value, 5.0 / 3.0 * (1.0 + s) * decay, -25.0 / 3.0 * decay


class Whitened(NamedTuple):
    """Some points' covariance with all that was observed, whitened. Across the span it is `across` ⊗ `offsets`."""

    within: Array
    across: Array
    offsets: Array

    def inner(self, other: "Whitened") -> Array:
        return self.within @ other.within.T + (self.across @ other.across.T) * (self.offsets @ other.offsets.T)

    def squares(self) -> Array:
        within, across, offsets = (np.vecdot(part, part) for part in self)
        return within + across * offsets


@dataclass(frozen=True, eq=False)
class GradientProcess:
    """Runs at `x` (M, p) gave `values` (M, J), and those in `rows` gave `gradients` (K, p, J) too.

    The observations are taken run by run: its value, then its gradient in the span.
    """

    kernel: str
    x: Array
    values: Array
    nuggets: Array
    rows: Array
    gradients: Array
    gradient_nuggets: Array

    @cached_property
    def span(self) -> Array:
        """Orthonormal axes (p, r) that hold the differences between runs."""
        count, p = self.x.shape
        return np.eye(p) if count > p else np.linalg.qr((self.x[:-1] - self.x[-1]).T).Q

    @cached_property
    def z(self) -> Array:
        """The runs in those axes, from the last."""
        return (self.x - self.x[-1]) @ self.span

    @cached_property
    def owners(self) -> Array:
        """The run of each observation in the span."""
        return self._listed[self.order]

    @cached_property
    def order(self) -> Array:
        """Takes a list of all values, then all gradients, to the order of the observations."""
        return np.argsort(self._listed, kind="stable")

    @cached_property
    def inverse_factor(self) -> Array:
        (count, r), rows = self.z.shape, self.rows
        value, first, second = self._among
        steps = self.z[:, None] - self.z[rows]
        matrix = np.empty((len(self.order),) * 2)
        matrix[:count, :count] = value + CONSTANT + np.diag(self.nuggets)
        matrix[:count, count:] = (first[:, rows, None] * steps).reshape(count, -1)
        matrix[count:, :count] = matrix[:count, count:].T
        steps = steps[rows]
        blocks = (second[np.ix_(rows, rows)][..., None] * steps).swapaxes(1, 2)[..., None] * steps[:, None]
        np.einsum("iaja->ija", blocks)[...] += self._across[..., None]
        matrix[count:, count:] = blocks.reshape(len(rows) * r, len(rows) * r)
        return inverse_cholesky(matrix[np.ix_(self.order, self.order)])

    @cached_property
    def across_factor(self) -> Array:
        """The inverse Cholesky factor for any one direction across the span."""
        return inverse_cholesky(self._across) if len(self.rows) else np.empty((0, 0))

    @cached_property
    def innovations(self) -> tuple[Array, Array]:
        """The standardised errors of each observation given those before: in the span (N, J), and across (K, p, J)."""
        along = self.span.T @ self.gradients
        listed = np.vstack([self.values, along.reshape(-1, self.values.shape[1])])
        across = np.tensordot(self.across_factor, self.gradients - self.span @ along, 1)
        return self.inverse_factor @ listed[self.order], across

    @cached_property
    def weights(self) -> tuple[Array, Array, Array]:
        """α (M, J), β (K, p, J) and γ (K, J), for the mean Σ (φ + constant)·α − 2φ′·(x·β − γ)."""
        within, across = self.innovations
        listed, count = np.empty_like(within), len(self.x)
        listed[self.order] = self.inverse_factor.T @ within
        beta = self.span @ listed[count:].reshape(len(self.rows), self.span.shape[1], within.shape[1])
        beta += np.tensordot(self.across_factor.T, across, 1)
        return listed[:count], beta, np.einsum("kp,kpj->kj", self.x[self.rows], beta)

    def prior(self, x: Array, other: Array) -> Array:
        return KERNELS[self.kernel](cdist(x, other, "sqeuclidean")) + CONSTANT

    def mean(self, x: Array) -> Array:
        (alpha, beta, gamma), (value, first, _) = self.weights, self._to_runs(x)
        mean = (value + CONSTANT) @ alpha - first[:, self.rows] @ gamma
        for row, slopes in zip(self.rows, beta, strict=True):
            mean += first[:, row, None] * (x @ slopes)
        return mean

    def slopes(self, x: Array) -> Array:
        """The mean's derivatives (p, J) at one point."""
        (alpha, beta, gamma), steps, rows = self.weights, x - self.x, self.rows
        _, first, second = profile(self.kernel, np.vecdot(steps, steps))
        bends = steps[rows].T @ (second[rows, None] * (x @ beta - gamma))
        return np.tensordot(first[rows], beta, 1) - steps.T @ (first[:, None] * alpha) + bends

    def whitened(self, x: Array) -> Whitened:
        value, first, _ = self._to_runs(x)
        first, z = first[:, self.rows], (x - self.x[-1]) @ self.span
        along = (first[..., None] * (z[:, None] - self.z[self.rows])).reshape(len(x), -1)
        listed = np.hstack([value + CONSTANT, along]).take(self.order, axis=1)
        within = blas.dtrmm(1.0, self.inverse_factor, listed.T, lower=1, overwrite_b=1).T
        return Whitened(within, first @ self.across_factor.T, x - self.x[-1] - z @ self.span.T)

    def left_out(self) -> Array:
        """Columns (N, M) whose product with the innovations is each run's error, its gradient left out with it."""
        columns = []
        for run in range(len(self.x)):
            own = self.inverse_factor[:, self.owners == run]
            columns.append(np.linalg.pinv(own, rcond=1e-14)[0])
        return np.column_stack(columns)

    @cached_property
    def _listed(self) -> Array:
        return np.concatenate([np.arange(len(self.x)), self.rows.repeat(self.span.shape[1])])

    @cached_property
    def _among(self) -> tuple[Array, Array, Array]:
        return self._to_runs(self.x)

    @cached_property
    def _across(self) -> Array:
        return self._among[1][np.ix_(self.rows, self.rows)] + np.diag(self.gradient_nuggets)

    def _to_runs(self, x: Array) -> tuple[Array, Array, Array]:
        return profile(self.kernel, cdist(x, self.x, "sqeuclidean"))
