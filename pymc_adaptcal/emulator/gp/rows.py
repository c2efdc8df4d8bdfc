"""What a Gaussian process is conditioned on: a row for each run's value, and one for each of its derivatives.

Rows are listed as the values of all M points, then the p derivatives of each of the K points that are `sloped`.
The derivatives are along the axes of the kernel's features x. With δ = x − x′, and k a function of r² = δ·δ:

    Cov(f, f′) = k        Cov(∇f, f′) = 2k′·δ        Cov(f, ∇f′) = −2k′·δ        Cov(∇f, ∇f′) = −2k′·I − 4k″·δδᵀ
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Kernel, Pairs
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query

_LONG = 24
"""Past this many coordinates, distances come from a product of matrices."""


@dataclass(frozen=True, eq=False)
class Points:
    """Scaled parameters `u` (M, p) and `sites` (M, d), which are `coarse`, and which have derivative rows too."""

    u: Array
    sites: Array
    coarse: Array
    sloped: Array

    @classmethod
    def fine(cls, u: Array, sites: Array) -> Self:
        return cls(u, sites, np.zeros(len(sites), bool), np.zeros(len(sites), bool))

    @classmethod
    def scaled(cls, query: Query, scale: Scale, site_scale: Scale) -> Self:
        return cls(scale(query.theta), site_scale(query.sites), query.coarse, np.zeros(len(query), bool))

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, chosen: Any) -> "Points":
        return Points(self.u[chosen], self.sites[chosen], self.coarse[chosen], self.sloped[chosen])

    def shifted(self, shift: Array) -> "Points":
        """With the fine points' u moved by `shift[0]` + site·`shift[1:]`, if that has rows."""
        if not len(shift):
            return self
        return replace(self, u=self.u + ~self.coarse[:, None] * (shift[0] + self.sites @ shift[1:]))

    def joined(self, other: "Points") -> "Points":
        names = "u", "sites", "coarse", "sloped"
        return Points(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))

    @cached_property
    def with_slopes(self) -> Array:
        """The places of the sloped points."""
        return np.flatnonzero(self.sloped)

    @cached_property
    def owners(self) -> Array:
        """The point of each row."""
        return np.concatenate([np.arange(len(self)), self.with_slopes.repeat(self.u.shape[1])])


@dataclass(frozen=True, eq=False)
class Rows:
    """Runs at `points` gave `values` (M, J), and the sloped ones gave `gradients` (K, p, J) in u.

    The noise in each has the relative variance `nuggets` (M,), or `gradient_nuggets` (K,) along each feature.
    """

    points: Points
    values: Array
    nuggets: Array
    gradients: Array
    gradient_nuggets: Array

    @classmethod
    def of_values(cls, points: Points, values: Array, nuggets: Array) -> Self:
        return cls(points, values, nuggets, np.empty((0, points.u.shape[1], values.shape[1])), np.empty(0))

    def rotated(self, rotation: Array) -> Self:
        """In other components."""
        return replace(self, values=self.values @ rotation, gradients=self.gradients @ rotation)

    @property
    def noise(self) -> Array:
        """The nugget of each row."""
        return np.concatenate([self.nuggets, self.gradient_nuggets.repeat(self.points.u.shape[1])])


def listed(kernel: Kernel, points: Points, values: Array, gradients: Array) -> Array:
    """Values (M, J) and gradients in u (K, p, J), as rows (N, J)."""
    if not len(gradients):
        return values
    count, p, width = gradients.shape
    warp_slopes = kernel.warped_with_slope(points.u[points.sloped])[1]
    in_warped = (gradients / warp_slopes[..., None]).swapaxes(0, 1).reshape(p, -1)
    in_features = np.linalg.solve(kernel.metric, in_warped).reshape(p, count, width)
    return np.vstack([values, in_features.swapaxes(0, 1).reshape(-1, width)])


def unlisted(kernel: Kernel, points: Points, rows: Array) -> tuple[Array, Array]:
    """The inverse of `listed`."""
    warp_slopes = kernel.warped_with_slope(points.u[points.sloped])[1]
    in_features = rows[len(points) :].reshape(*warp_slopes.shape, rows.shape[1])
    return rows[: len(points)], warp_slopes[..., None] * (kernel.metric @ in_features)


def squared_distances(a: Any, b: Any, xp: Any = np, *, exact: bool = False) -> Any:
    """Between rows. A product of matrices is several times faster for long ones, but loses digits of short gaps."""
    if xp is not np:
        return ((a[:, None] - b) ** 2).sum(axis=2)
    if exact or a.shape[1] <= _LONG:
        return cdist(a, b, "sqeuclidean")
    squares = a @ (-2.0 * b).T
    squares += np.vecdot(a, a)[:, None]
    squares += np.vecdot(b, b)
    return np.maximum(squares, 0.0, out=squares)


def value_covariance(pairs: Pairs, r2: Any, x: Any, features: Any, sloped: Array, xp: Any = np) -> Any:
    """Between the values at features x (..., p) and the rows of M points, (..., N). `sloped` lists places."""
    if not len(sloped):
        return pairs(r2, xp)
    value, slope = pairs.derivatives(r2, 1, xp)
    derivatives = -2.0 * slope[..., sloped, None] * (x[..., None, :] - features[sloped])
    return xp.concatenate([value, derivatives.reshape((*tuple(value.shape)[:-1], -1))], axis=-1)


def row_covariance(pairs: Pairs, x: Any, sloped: Array, other_x: Any, other_sloped: Array, xp: Any = np) -> Any:
    """Between the rows of two lists of points, (N, N′), given their features and the places of the sloped ones."""
    r2 = squared_distances(x, other_x, xp, exact=bool(len(sloped) + len(other_sloped)))
    of_values = value_covariance(pairs, r2, x, other_x, other_sloped, xp)
    if not len(sloped):
        return of_values
    _, slope, curve = (part[sloped] for part in pairs.derivatives(r2, 2, xp))
    steps = x[sloped][:, None] - other_x
    columns = [(2.0 * slope[..., None] * steps).swapaxes(1, 2)]
    if len(other_sloped):
        steps = steps[:, other_sloped]
        blocks = (-4.0 * curve[:, other_sloped, None] * steps).swapaxes(1, 2)[..., None] * steps[:, None]
        blocks -= 2.0 * slope[:, None, other_sloped, None] * xp.eye(x.shape[1])[:, None]
        columns.append(blocks.reshape((len(sloped), x.shape[1], -1)))
    of_derivatives = xp.concatenate(columns, axis=2).reshape((len(sloped) * x.shape[1], -1))
    return xp.concatenate([of_values, of_derivatives])


def covariance(kernel: Kernel, a: Points, b: Points) -> Array:
    """Between all rows of two lists of points, before any run."""
    return row_covariance(kernel.pairs(a, b), kernel.features(a.u), a.with_slopes, kernel.features(b.u), b.with_slopes)
