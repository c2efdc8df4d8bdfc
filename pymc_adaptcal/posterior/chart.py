"""Coordinates in which a cloud of draws is about standard normal: a triangular map of the second degree."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array


@dataclass(frozen=True, eq=False)
class Chart:
    """The whitened principal axes, widest first. `bends` holds, for each that is curved, its regression on the
    products of wider ones and the standard deviation that this leaves."""

    mean: Array
    root: Array
    bends: dict[int, tuple[Array, float]]

    @classmethod
    def of(cls, draws: Array, *, curved: bool) -> Self:
        """Directions in which the draws do not vary are left out."""
        mean = draws.mean(axis=0)
        varies = np.ptp(draws, axis=0) > 0
        _, sizes, axes = np.linalg.svd((draws - mean) * varies / np.sqrt(len(draws)), full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        chart = cls(mean, axes[kept].T * sizes[kept] * varies[:, None], {})
        points = chart(draws)
        for axis in range(1, chart.rank * curved):
            terms = _terms(points, axis)
            coefficients = np.linalg.lstsq(terms, points[:, axis])[0]
            left = points[:, axis] - terms @ coefficients
            # Chance alone explains a share of one in n with each term, and more among correlated draws.
            if 1e-12 < left.var() < 1.0 - max(0.02, 4.0 * terms.shape[1] / len(terms)):
                chart.bends[axis] = (coefficients, left.std())
                points[:, axis] = left / left.std()
        return chart

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    def __call__(self, values: Array) -> Array:
        points = (values - self.mean) @ np.linalg.pinv(self.root).T
        for axis, (coefficients, sd) in self.bends.items():
            points[:, axis] = (points[:, axis] - _terms(points, axis) @ coefficients) / sd
        return points

    def inverse(self, points: Array) -> Array:
        straight = points.copy()
        for axis, (coefficients, sd) in self.bends.items():
            straight[:, axis] = _terms(points, axis) @ coefficients + sd * points[:, axis]
        return self.mean + straight @ self.root.T


def _terms(points: Array, axis: int) -> Array:
    first, second = np.triu_indices(min(axis, settings.MAX_LEADING_AXES))
    return np.column_stack([np.ones(len(points)), points[:, :axis], points[:, first] * points[:, second]])
