"""The Gaussian process, conditioned on rows.

Its J components are independent and share one kernel, so one solver serves them all. Covariances here are relative:
a component's is its own variance times theirs.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Kernel
from pymc_adaptcal.emulator.gp.rows import Points, Rows, covariance, listed, squared_distances, value_covariance
from pymc_adaptcal.emulator.gp.solvers import Extended, Solver, factorised
from pymc_adaptcal.emulator.gp.widening import Widening
from pymc_adaptcal.emulator.linalg import JITTER


def regressors(kernel: Kernel, points: Points, linear: bool) -> Array:
    """The trend's functions at each point: 1, if `linear` the site and u, and with two levels the fine one's shift."""
    first = np.hstack([np.ones((len(points), 1)), *([points.sites, points.u] if linear else [])])
    if not kernel.correction:
        return first
    return np.column_stack([kernel.loadings(points)[:, None] * first, ~points.coarse])


def regressor_slopes(kernel: Kernel, points: Points, linear: bool) -> Array:
    """Their derivatives in u, (M, p, q)."""
    p = points.u.shape[1]
    d = points.sites.shape[1]
    count = 1 + linear * (d + p) + bool(kernel.correction)
    return kernel.loadings(points)[:, None, None] * (linear * np.eye(p, count, 1 + d))


def listed_regressors(kernel: Kernel, points: Points, linear: bool) -> Array:
    """The trend's functions at each row, (N, q)."""
    values = regressors(kernel, points, linear)
    if not points.sloped.any():
        return values
    return listed(kernel, points, values, regressor_slopes(kernel, points[points.sloped], linear))


class Located(NamedTuple):
    """Points' `whitened` covariances with the rows (C, N), and the factors (C,) that widen the error there."""

    whitened: Array
    widths: Array


@dataclass(frozen=True, eq=False)
class ConditionedGP:
    """With b(a) the covariance of a point a with the rows of the `centres`, and s the `widening`:

        mean(a) = trend(a) + b(a)·α            cov(a, a′) = s(a)·s(a′)·(k(a, a′) − W·b(a) · W·b(a′))

    The centres are the points of the `rows`, unless the solver has fewer or more.
    """

    kernel: Kernel
    rows: Rows
    linear: bool
    coefficients: Array
    solver: Solver
    centres: Points
    widening: Widening = field(default_factory=Widening)

    @classmethod
    def exact(cls, kernel: Kernel, rows: Rows, linear: bool, coefficients: Array) -> Self:
        kernel, solver = factorised(kernel, rows)
        return cls(kernel, rows, linear, coefficients, solver, rows.points)

    @cached_property
    def features(self) -> Array:
        return self.kernel.features(self.centres.u)

    @cached_property
    def residuals(self) -> Array:
        """The rows less their trend, (N, J)."""
        rows = self.rows
        observed = listed(self.kernel, rows.points, rows.values, rows.gradients)
        if not self.coefficients.any():
            return observed
        return observed - listed_regressors(self.kernel, rows.points, self.linear) @ self.coefficients

    @cached_property
    def innovations(self) -> Array:
        """W·y (N, J), for an exact solver."""
        return self.solver.whiten(self.residuals.T).T

    @cached_property
    def kriging_weights(self) -> Array:
        """α."""
        return self.solver.weights(self.residuals)

    @cached_property
    def floor(self) -> float:
        """The least variance, which keeps rounding from making one negative."""
        return JITTER * float(self.kernel.variance(False)) / (1.0 + self.kernel.constant)

    def rotated(self, rotation: Array) -> Self:
        """In other components."""
        return replace(self, rows=self.rows.rotated(rotation), coefficients=self.coefficients @ rotation)

    def distances(self, x: Any, xp: Any = np) -> Any:
        """r² (C, M) from features x (C, p) to the centres."""
        return squared_distances(x, self.features, xp, exact=bool(len(self.centres.with_slopes)))

    def mean(self, points: Points) -> Array:
        """(C, J)."""
        trend = regressors(self.kernel, points, self.linear) @ self.coefficients
        return trend + self._to_rows(points)[0] @ self.kriging_weights

    def located(self, points: Points) -> Located:
        to_rows, r2 = self._to_rows(points)
        return Located(self.solver.whiten(to_rows), self.widening(r2))

    def variance(self, points: Points, located: Located | None = None) -> Array:
        whitened, widths = located or self.located(points)
        left = self.kernel.variance(points.coarse) - np.vecdot(whitened, whitened)
        return widths**2 * np.maximum(left, self.floor)

    def covariance(self, points: Points, others: Points) -> Array:
        ours = self.located(points)
        theirs = ours if others is points else self.located(others)
        left = covariance(self.kernel, points, others) - ours.whitened @ theirs.whitened.T
        return ours.widths[:, None] * left * theirs.widths

    def warped_slopes(self, points: Points) -> Array:
        """The derivatives (C, p, J) of the mean, without its trend, in the warped inputs."""
        count = len(self.centres)
        sloped = self.centres.with_slopes
        x = self.kernel.features(points.u)
        pairs = self.kernel.pairs(points, self.centres)
        _, slopes, *curves = pairs.derivatives(self.distances(x), 2 if len(sloped) else 1)
        alpha = self.kriging_weights[:count]
        beta = self.kriging_weights[count:].reshape(len(sloped), x.shape[1], alpha.shape[1])
        gradients = np.empty((len(x), *beta.shape[1:]))
        for i, steps in enumerate(row - self.features for row in x):
            # The mean is Σ k·α − 2k′·(δ·β), where β are the weights of a run's derivatives.
            gradients[i] = 2.0 * (steps.T * slopes[i]) @ alpha
            if len(sloped):
                along = (steps[sloped, None] @ beta)[:, 0]
                gradients[i] -= 2.0 * np.tensordot(slopes[i, sloped], beta, 1)
                gradients[i] -= 4.0 * (steps[sloped].T * curves[0][i, sloped]) @ along
        return self.kernel.metric @ gradients

    def left_out(self, full: bool = False) -> tuple[Array, Array, Array]:
        """Each run's error (M, J) when predicted from the others, their covariance or its diagonal, and the widths."""
        errors, relative = self.solver.left_out(self.residuals, full)
        if not self.widening:
            return errors, relative, np.ones(len(errors))
        widths = self.widening.left_out(self.distances(self.features[: len(errors)]))
        return errors, relative * (np.outer(widths, widths) if full else widths**2), widths

    def least_nugget(self, coarse: bool) -> float:
        """The solver's own noise at one level, which is all the nugget that its best run has."""
        own = self.rows.nuggets[self.rows.points.coarse == coarse]
        return float(own.min()) if len(own) else JITTER

    def coarse_noise(self, points: Points) -> Array | float:
        """How much noisier than a fine run one at each point would be."""
        if not points.coarse.any():
            return 0.0
        return points.coarse * max(self.least_nugget(True) - self.least_nugget(False), 0.0)

    def with_predicted(self, points: Points, nuggets: Array) -> Self:
        """With more runs, which come out as predicted. They have derivatives if the runs at their level do."""
        sloped_levels = self.rows.points.coarse[self.rows.points.sloped]
        points = replace(points, sloped=np.isin(points.coarse, sloped_levels))
        least = [self.rows.gradient_nuggets[sloped_levels == level].min() for level in points.coarse[points.sloped]]
        noise = np.concatenate([nuggets, np.repeat(least, points.u.shape[1])])
        centres = self.centres.joined(points)
        solver = Extended.of(self.solver, self.kernel, centres, len(self.centres), noise)
        return replace(self, centres=centres, solver=solver)

    def _to_rows(self, points: Points) -> tuple[Array, Array]:
        """b (C, N), and r² (C, M)."""
        x = self.kernel.features(points.u)
        r2 = self.distances(x)
        pairs = self.kernel.pairs(points, self.centres)
        return value_covariance(pairs, r2, x, self.features, self.centres.with_slopes), r2
