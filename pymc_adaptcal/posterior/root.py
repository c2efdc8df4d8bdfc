"""A root of a covariance matrix that is never formed, so that d entries cost O(d × rank)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal.arrays import Array


@dataclass(frozen=True, eq=False)
class LowRank:
    """The root R = L·(I + V·diag(`sds` − 1)·Vᵀ) of the covariance R·Rᵀ, for the orthonormal `axes` V (d, rank).

    L is diag(`scales`), except that each of `blocks` gives some entries a lower triangular factor instead.
    The methods take a vector, or vectors as rows.
    """

    scales: Array
    axes: Array
    sds: Array
    blocks: Sequence[tuple[slice, Array]] = ()

    @classmethod
    def diagonal(cls, scales: Array) -> Self:
        return cls(scales, np.empty((len(scales), 0)), np.empty(0))

    @classmethod
    def of(cls, root: Array) -> Self:
        """With the covariance `root`·`root`ᵀ."""
        scales = np.linalg.norm(root, axis=1)
        axes, sds, _ = np.linalg.svd(root / scales[:, None], full_matrices=False)
        return cls(scales, axes, sds)

    @cached_property
    def log_volume(self) -> float:
        """log |det R|"""
        diagonal = self.scales.copy()
        for rows, lower in self.blocks:
            diagonal[rows] = lower.diagonal()
        return float(np.log(diagonal).sum() + np.log(self.sds).sum())

    def color(self, z: Array) -> Array:
        """R·z: the step that a standard normal z stands for."""
        stretched = self._stretch(z, self.sds)
        step = stretched * self.scales
        for rows, lower in self.blocks:
            step[..., rows] = stretched[..., rows] @ lower.T
        return step

    def whiten(self, step: Array) -> Array:
        """R⁻¹·step"""
        scaled = step / self.scales
        for rows, lower in self.blocks:
            scaled[..., rows] = solve_triangular(lower, step[..., rows].T, lower=True, check_finite=False).T
        return self._stretch(scaled, 1.0 / self.sds)

    def pull(self, gradient: Array) -> Array:
        """Rᵀ·gradient: the gradient with respect to z."""
        scaled = gradient * self.scales
        for rows, lower in self.blocks:
            scaled[..., rows] = gradient[..., rows] @ lower
        return self._stretch(scaled, self.sds)

    def _stretch(self, z: Array, factors: Array) -> Array:
        return z + (z @ self.axes * (factors - 1.0)) @ self.axes.T
