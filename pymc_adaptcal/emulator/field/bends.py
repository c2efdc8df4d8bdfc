"""The quadratic term of a field's emulator: products of the means of neighbouring small clusters of cells.

A solver's sensitivity to a cell changes with the cells around it. A plane misses that, and so the volume that the data
leave to each value of those cells, which moves the posterior.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.geometry import Geometry

_RIDGES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 1e6)


@dataclass(frozen=True, eq=False)
class Bends:
    """ψ = φ[`first`]·φ[`second`], where φ is the mean of the scaled cells in each cluster, less its `origin`.

    `labels` (p,) are the cells' clusters.
    """

    labels: Array
    origin: Array
    first: Array
    second: Array

    @classmethod
    def around(cls, geometry: Geometry, x: Array) -> Self:
        """For the pairs of clusters that share a window, about the scaled cells x (p,)."""
        labels, windows = geometry.windows
        return cls(labels, np.bincount(labels, x) / np.bincount(labels), *np.nonzero(np.triu(windows.T @ windows)))

    def weights(self, windows: Array) -> Array:
        """Each product's weight (windows, pairs) in the kernel (Σ w·φ·φ′)² of each window w."""
        return windows[:, self.first] * windows[:, self.second] * np.where(self.first == self.second, 1.0, 2.0)

    def means(self, x: Any) -> Any:
        """φ (..., clusters)."""
        table, shares = self._table
        return (x[..., table] * shares).sum(axis=-1) - self.origin

    def __call__(self, x: Any) -> Any:
        """ψ (..., pairs)."""
        means = self.means(x)
        return means[..., self.first] * means[..., self.second]

    def pullback(self, x: Array, gradients: Array) -> Array:
        """Gradients (k, pairs) in ψ at one x, as gradients (k, p) in x."""
        means = self.means(x)
        count = len(means)
        by_cluster = [
            np.bincount(self.first, row * means[self.second], count)
            + np.bincount(self.second, row * means[self.first], count)
            for row in gradients
        ]
        return (np.array(by_cluster) / self._sizes)[:, self.labels]

    def from_slopes(self, x: Array, changes: Array, windows: Array, units: Array) -> tuple[Array, Array]:
        """The coefficients (pairs, m) of ψ from how the Jacobians (n, m, p) at x differ from their mean.

        Each cluster's row of the Hessian is a ridge regression on its neighbours. Also returned are the differences
        that remain when each run is left out. The outputs count in these `units`.
        """
        table, shares = self._table
        means = self.means(x)
        means -= means.mean(axis=0)
        priors = windows.T @ windows
        sums = np.array([(own[:, table] * (shares > 0)).sum(axis=-1).T for own in changes]).swapaxes(0, 1)
        kernels = (means * priors[:, None]) @ means.T
        sizes = np.maximum(np.einsum("ann->a", kernels) / len(x), 1e-300)[:, None, None]

        def solved(ridge: float) -> tuple[Array, Array]:
            inverse = np.linalg.inv(kernels / sizes + 10.0 * (1.0 + ridge) + ridge * np.eye(len(x)))
            alpha = inverse @ sums
            return alpha / sizes, alpha / np.einsum("ann->an", inverse)[..., None] * (len(x) - 1) / len(x)

        alpha, misses = min(map(solved, _RIDGES), key=lambda found: np.sum((found[1] / units) ** 2))
        hessian = priors[..., None] * (means.T @ alpha)
        pairs = hessian[self.first, self.second] + hessian[self.second, self.first]
        explained = ((sums - misses) / self._sizes[:, None, None]).transpose(1, 2, 0)[..., self.labels]
        return pairs * np.where(self.first == self.second, 0.25, 0.5)[:, None], changes - explained

    def to_arrays(self) -> dict[str, Array]:
        return {f"bends_{entry.name}": getattr(self, entry.name) for entry in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(*(arrays[f"bends_{entry.name}"] for entry in fields(cls)))

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self.labels)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Each cluster's cells as a row, padded, and their shares of its mean."""
        filled = np.arange(self._sizes.max()) < self._sizes[:, None]
        table = np.zeros(filled.shape, int)
        table[filled] = np.argsort(self.labels, kind="stable")
        return table, filled / self._sizes[:, None]
