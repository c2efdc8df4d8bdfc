"""Laplace's approximation: the normal distribution whose precision is the curvature of minus a log density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_LEAST_CURVATURE = 1e-8


@dataclass(frozen=True, eq=False)
class Laplace:
    """A covariance R·Rᵀ that is diagonal but for r directions, so that nothing has the size d²:

        R = diag(scales)·(I + U·diag(sds − 1)·Uᵀ)

    U is the orthonormal `axes` (d, r). In units of the `scales`, the sd is `sds` along those, and 1 across them.
    Steps, scores and gradients are rows (..., d). Where a prior couples some entries, R is multiplied from the left
    by the lower triangular root that `blocks` has for them.
    """

    scales: Array
    axes: Array
    sds: Array
    blocks: tuple[tuple[slice, Array], ...] = ()

    @classmethod
    def gauss_newton(
        cls, jacobian: Array, weighted: Array | None = None, curvature: Array | float = 1.0, units: Array | float = 1.0
    ) -> Self:
        """For the precision J·W·Jᵀ + diag(`curvature`) of a least-squares problem, in O(d·k²).

        J (d, k) is the `jacobian` of the k residuals, and `weighted` is J·W if they are not white. All derivatives
        are in the `units` of the d coordinates.
        """
        prior_sds = np.ones(len(jacobian)) / np.sqrt(np.maximum(curvature, settings.LEAST_PRIOR_CURVATURE))
        span, slopes, turn = np.linalg.svd(prior_sds[:, None] * jacobian, full_matrices=False)
        if weighted is None:
            return cls(units * prior_sds, span, 1.0 / np.hypot(1.0, slopes))
        information, axes = np.linalg.eigh(span.T @ (prior_sds[:, None] * weighted) @ (turn.T * slopes))
        return cls(units * prior_sds, span @ axes, 1.0 / np.sqrt(1.0 + np.maximum(information, 0.0)))

    @classmethod
    def of_curvature(cls, curvature: Array, units: Array | float = 1.0) -> Self:
        """For the precision `curvature` (d, d), made positive. It is best conditioned in `units` near the sds."""
        scales = np.ones(len(curvature)) * units
        values, axes = positive_spectrum(curvature * scales * scales[:, None])
        return cls(scales, axes, 1.0 / np.sqrt(np.maximum(values, _LEAST_CURVATURE)))

    def color(self, scores: Array) -> Array:
        """R·z: the steps from the mode that standard normal scores stand for."""
        return self._by_blocks(self.scales * self._stretched(scores, self.sds), lambda lower, part: lower @ part)

    def whiten(self, steps: Array) -> Array:
        """R⁻¹·step."""
        steps = self._by_blocks(steps, partial(solve_triangular, lower=True, check_finite=False))
        return self._stretched(steps / self.scales, 1.0 / self.sds)

    def pull(self, gradients: Array) -> Array:
        """Rᵀ·g: a gradient in the scores, from one in the steps."""
        gradients = self._by_blocks(gradients, lambda lower, part: lower.T @ part)
        return self._stretched(self.scales * gradients, self.sds)

    def push(self, gradients: Array) -> Array:
        """R⁻ᵀ·g: a gradient in the steps, from one in the scores."""
        gradients = self._stretched(gradients, 1.0 / self.sds) / self.scales
        return self._by_blocks(gradients, partial(solve_triangular, lower=True, trans=1, check_finite=False))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Steps from the mode, (n, d)."""
        return self.color(rng.standard_normal((n, len(self.scales))))

    def times(self, rows: Array) -> Array:
        """Each row times the covariance."""
        return self.color(self.pull(rows))

    @property
    def log_volume(self) -> float:
        """log det R."""
        diagonals = self.scales, self.sds, *(lower.diagonal() for _, lower in self.blocks)
        return float(sum(np.log(diagonal).sum() for diagonal in diagonals))

    @cached_property
    def factor(self) -> Array:
        """The covariance's Cholesky factor (d, d), for few dimensions."""
        upper = np.linalg.qr(self.color(np.eye(len(self.scales)))).R
        return upper.T * np.sign(upper.diagonal())

    def _by_blocks(self, rows: Array, apply: Callable[[Array, Array], Array]) -> Array:
        """`apply` takes a block's root, and its entries as columns."""
        rows = rows.copy() if self.blocks else rows
        for entries, lower in self.blocks:
            part = rows[..., entries]
            part[...] = apply(lower, part.reshape(-1, len(lower)).T).T.reshape(part.shape)
        return rows

    def _stretched(self, rows: Array, factors: Array) -> Array:
        return rows + (rows @ self.axes * (factors - 1.0)) @ self.axes.mT


def curvature_of(gradient: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Minus the Hessian (d, d) of a log density, by central differences of its `gradient`. Zero where not finite."""
    rows = [gradient(point - step) - gradient(point + step) for step in np.diag(steps)]
    curvature = np.reshape(rows, (len(point), len(point))) / (2.0 * steps[:, None])
    return np.where(np.isfinite(curvature), curvature, 0.0)


def positive_spectrum(curvature: Array) -> tuple[Array, Array]:
    """The sizes of the eigenvalues, and the eigenvectors. Away from a mode, some eigenvalues may be negative."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.abs(values), vectors
