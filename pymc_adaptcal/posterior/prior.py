"""The prior, known through a sample: its scale, its quantiles, and the way back from θ to a point."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.copula import CopulaRegression, CopulaTarget, copula_quantiles
from pymc_adaptcal.posterior.least_squares import minimize_squares
from pymc_adaptcal.posterior.target import Target

_DRAWS = 4096
_CORRECTIONS = 6


class Prior:
    """`points` are draws, with their `log_density` and `theta`. `spread` is the points' typical width."""

    def __init__(self, target: Target, rng: np.random.Generator, points: Array | None = None) -> None:
        self.target = target
        self.points = target.draw(_DRAWS, rng) if points is None else points
        self.log_density, self.theta = target.evaluate(self.points)
        self.scale = Scale.of_prior(self.theta)
        self.scaled_sd = np.maximum(self.scale(self.theta).std(axis=0), 1e-12)
        low, self.center, high = np.quantile(self.points, [0.16, 0.5, 0.84], axis=0)
        self.spread = np.where(high > low, (high - low) / 2, 1.0)
        self._located: dict[bytes, Array] = {}

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """As the target's, but θ is always finite: an invalid point gets that of a draw."""
        log_density, theta = self.target.evaluate(points)
        valid = np.isfinite(theta).all(axis=1) & np.isfinite(log_density)
        return np.where(valid, log_density, -np.inf), np.where(valid[:, None], theta, self.theta[0])

    def log_density_at(self, points: Array, theta: Array) -> Array:
        """The log prior of points that were located for `theta`, or −inf for a θ that no point reaches."""
        log_density, reached = self.evaluate(points)
        return np.where(np.abs(self.scale(reached) - self.scale(theta)).max(axis=1) < 1e-3, log_density, -np.inf)

    def log_density_of_theta(self, points: Array) -> Array:
        """The log prior as a density of θ, not of the unconstrained points, up to a constant."""
        step = 1e-4 * np.diag(self.spread)
        ahead, behind = (self.evaluate((points[:, None] + s).reshape(-1, len(step)))[1] for s in (step, -step))
        slopes = np.linalg.svd(((ahead - behind) / self.theta.std(axis=0)).reshape(*points.shape, -1), compute_uv=False)
        return self.evaluate(points)[0] - np.log(np.maximum(slopes, 1e-300)).sum(axis=1)

    def quantiles(self, unit: Array) -> Array:
        """The valid θ that rows of the unit cube stand for, under the prior's Gaussian copula."""
        return self.evaluate(self._invert(copula_quantiles(self.theta, unit)))[1]

    def locate(self, theta: Array) -> Array:
        """For each θ, the valid point that comes closest to it.

        Rows go one at a time, so that rounding does not depend on which were asked for together.
        """
        return np.vstack([self.points[:0], *(self.locate_set(row[None]) for row in theta)])

    def locate_set(self, theta: Array) -> Array:
        """`locate`, far faster, for rows that always come together."""
        if (key := theta.tobytes()) not in self._located:
            self._located[key] = np.vstack([self._invert(theta[i : i + 256]) for i in range(0, len(theta), 256)])
        return self._located[key]

    def as_copula(self, rng: np.random.Generator) -> "Prior":
        """The same prior of θ, nearly, with standard normal points."""
        return Prior(CopulaTarget(self.target, self.theta, self.points, partial(self._invert, tolerance=1e-6)), rng)

    def marginal(self, columns: Array, rng: np.random.Generator) -> "Prior":
        """The prior of some entries of θ."""
        if np.array_equal(columns, np.arange(self.theta.shape[1])):
            return self
        target = _Columns(self, columns)
        if isinstance(self.target, CopulaTarget):  # A copula of these alone has far fewer dimensions.
            return Prior(CopulaTarget(target, self.theta[:, columns], self.points, self.locate), rng)
        return Prior(target, rng)

    def _invert(self, theta: Array, tolerance: float = 1e-16) -> Array:
        goals = self.scale(theta)

        def objective(points: Array, owners: Array) -> tuple[Array, Array]:
            log_density, reached = self.target.evaluate(points)
            return self.scale(reached) - goals[owners], np.where(np.isfinite(log_density), 0.0, np.inf)

        squares = cdist(goals, self.scale(self.theta), "sqeuclidean")
        starts = self.points[squares.argmin(axis=1)]
        least = squares.min(axis=1)
        # A guess, corrected by its own error, usually spares the search its p × p Jacobians.
        guesses = wanted = self._regression(theta)
        for _ in range(_CORRECTIONS):
            log_density, reached = self.evaluate(guesses)
            squares = ((self.scale(reached) - goals) ** 2).sum(axis=1)
            better = np.isfinite(log_density) & (squares < least)
            starts[better] = guesses[better]
            least[better] = squares[better]
            if not (better & (least > tolerance)).any():
                break
            guesses = guesses + wanted - self._regression(reached)
        return minimize_squares(objective, starts, self.spread, tolerance=tolerance, enough=tolerance)[0]

    @cached_property
    def _regression(self) -> CopulaRegression:
        return CopulaRegression(self.theta, self.points)


class _Columns:
    """A `Target` with the points and the draws of a prior, and only some entries of its θ."""

    def __init__(self, prior: Prior, columns: Array) -> None:
        self._prior = prior
        self._columns = columns

    def __getattr__(self, name: str) -> Any:
        return getattr(self._prior.target, name)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self._prior.points[:n]

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        log_density, theta = self._prior.target.evaluate(points)
        return log_density, theta[:, self._columns]
