"""The modes of the surrogate posterior, each with its Laplace approximation."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.least_squares import Objective, differentiate, minimize_squares
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.prior import Prior

_VALLEY = 4.0
"""Two minima are one mode unless the cost between them rises by this much above the worse one."""


@dataclass(frozen=True, eq=False)
class Mode:
    """`cost` is the misfit of the emulator's mean minus twice the log prior. `factor` is the scale's root."""

    point: Array
    theta: Array
    cost: float
    factor: Array

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.factor)).sum())


def penalized(prior: Prior, likelihood: Likelihood, caution: Array) -> Objective:
    """The cost of a point, plus its start's `caution` times the misfit expected from the emulator's error."""

    def objective(points: Array, owners: Array) -> tuple[Array, Array]:
        log_prior, theta = prior.evaluate(points)
        if not caution.any():
            return likelihood.residuals(theta), -2.0 * log_prior
        residuals, error = likelihood.spread(theta)
        return np.column_stack([residuals, np.sqrt(caution[owners] * error)]), -2.0 * log_prior

    return objective


def find_modes(prior: Prior, likelihood: Likelihood, starts: Array, caution: Array) -> list[Mode]:
    """The distinct modes reached from `starts`. Of those that coincide, the most cautious stands."""
    points, costs = minimize_squares(penalized(prior, likelihood, caution), starts, prior.spread)
    points = points[np.lexsort([costs, -caution])]
    pairs = np.triu_indices(len(points))
    along = np.linspace(0.0, 1.0, 7)[:, None, None]
    paths = (1 - along) * points[pairs[0]] + along * points[pairs[1]]
    log_prior, theta = prior.evaluate(paths.reshape(-1, points.shape[1]))
    heights = np.zeros((len(along), len(points), len(points)))
    heights[:, *pairs] = (likelihood.misfit(theta) - 2.0 * log_prior).reshape(len(along), -1)
    joined = heights.max(axis=0) <= np.maximum(heights[0], heights[-1]) + _VALLEY
    kept: list[int] = []
    for i in range(len(points)):
        if not joined[kept, i].any():
            kept.append(i)
    return laplace(prior, likelihood, points[kept])


def laplace(prior: Prior, likelihood: Likelihood, points: Array) -> list[Mode]:
    """Gauss–Newton approximations at `points`, widened by the emulator's error there."""
    log_prior, theta = prior.evaluate(points)
    owners = np.arange(len(points))
    objective = penalized(prior, likelihood, np.zeros(len(points)))
    _, jacobian, _, curvature = differentiate(objective, points, owners, prior.spread)
    inverse = likelihood.inverse(likelihood.emulator.relative_moments(theta)[1])
    eye = np.eye(points.shape[1])
    values, vectors = np.linalg.eigh(jacobian @ inverse @ jacobian.swapaxes(1, 2) + curvature[:, None] * eye)
    roots = vectors / np.sqrt(np.maximum(values, 0.5))[:, None]
    upper = np.linalg.qr(roots.swapaxes(1, 2)).R
    factors = prior.spread[:, None] * upper.swapaxes(1, 2) * np.sign(np.einsum("bdd->bd", upper))[:, None]
    costs = likelihood.misfit(theta) - 2.0 * log_prior
    return [Mode(*parts) for parts in zip(points, theta, costs, factors, strict=True)]


def leaders(u: Array, costs: Array, radius: float) -> Array:
    """The rows with no better one within `radius`, from the best. Each may lie in a basin of its own."""
    order = np.argsort(costs, kind="stable")
    return order[~np.tril(cdist(u[order], u[order]) < radius, -1).any(axis=1)]
