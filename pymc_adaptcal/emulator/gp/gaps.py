"""The error that filled gaps leave in a prediction.

A filled value keeps the mean as it was, but it explains no variance. An output that the rows g lack has the variance

    k − ‖W·b‖² + ‖Q·Qᵀ·W·b‖²,    where Q is an orthonormal basis of the columns g of W.

All components share one relative covariance, so that takes the average A of Q·Qᵀ over the outputs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.solvers import Solver


@dataclass(frozen=True, eq=False)
class WithGaps:
    """The solver (I − A)^½·W, with the mean of its `base` W.

    Each of the `patterns` (K, N) marks the rows that lack some outputs, and those make up one of the `shares` (K,).
    """

    base: Solver
    patterns: Array
    shares: Array

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of A that may not be zero, and their eigenvectors."""
        lacking = np.flatnonzero(self.patterns.any(axis=0))
        units = 1.0 * (lacking[:, None] == np.arange(self.patterns.shape[1]))
        span, columns = np.linalg.qr(self.base.whiten(units).T)
        average = np.zeros((len(lacking), len(lacking)))
        for pattern, share in zip(self.patterns[:, lacking], self.shares, strict=True):
            basis = np.linalg.qr(columns[:, pattern]).Q
            average += share * basis @ basis.T
        values, vectors = np.linalg.eigh(average)
        return values.clip(0.0, 1.0), span @ vectors

    @property
    def cost(self) -> float:
        return self.base.cost + 2 * self._spectrum[1].size

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        size = self.patterns.shape[1]
        return [(np.arange(size), self.whiten(np.eye(size)))]

    def whiten(self, vectors: Any, xp: Any = np) -> Any:
        return self._shrunk(self.base.whiten(vectors, xp))

    def weights(self, residuals: Array) -> Array:
        return self.base.weights(residuals)

    def left_out(self, residuals: Array, full: bool) -> tuple[Array, Array]:
        return self.base.left_out(residuals, full)

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        values, axes = self._spectrum
        of_gaps = np.sqrt(values) * rng.standard_normal((count, len(values))) @ axes.T
        return self._shrunk(self.base.noise(count, rng)) + of_gaps

    def _shrunk(self, whitened: Any) -> Any:
        values, axes = self._spectrum
        return whitened - (whitened @ axes * (1.0 - np.sqrt(1.0 - values))) @ axes.T
