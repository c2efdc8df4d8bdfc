"""The modes of the surrogate posterior, each with its Laplace approximation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.posterior.laplace import Laplace
from pymc_adaptcal.posterior.least_squares import Derivatives, Objective, differentiate, minimize_squares
from pymc_adaptcal.posterior.prior import Prior


@dataclass(frozen=True, eq=False)
class Mode:
    """`cost` is the misfit of the emulator's mean minus twice the log prior.

    A mode has its `own` likelihood if the one that stands in at the main mode does not show it.
    """

    point: Array
    theta: Array
    cost: float
    laplace: Laplace
    own: Likelihood | None = None

    @property
    def log_mass(self) -> float:
        """By Laplace's method, up to a constant."""
        return self.laplace.log_volume - 0.5 * self.cost


def penalized(prior: Prior, likelihood: Likelihood, penalties: Array) -> Objective:
    """The cost of a point, plus its start's `penalties` times the misfit expected from the emulator's error."""

    def objective(points: Array, owners: Array) -> tuple[Array, Array]:
        log_prior, theta = prior.evaluate(points)
        if not penalties.any():
            return likelihood.residuals(theta), -2.0 * log_prior
        residuals, error = likelihood.spread(theta)
        return np.column_stack([residuals, np.sqrt(penalties[owners] * error)]), -2.0 * log_prior

    return objective


def derivatives_of(prior: Prior, likelihood: Likelihood) -> Derivatives:
    """Of the cost without a penalty. With many parameters, the chain rule through θ spares most predictions."""
    if not is_large(prior, likelihood):
        objective = penalized(prior, likelihood, np.zeros(1))
        return lambda points: differentiate(objective, points, np.zeros(len(points), int), prior.spread)

    def to_theta(points: Array, owners: Array) -> tuple[Array, Array]:
        log_prior, theta = prior.evaluate(points)
        return theta, -2.0 * log_prior

    def derivatives(points: Array) -> tuple[Array, Array, Array, Array]:
        theta, slopes, *of_prior = differentiate(to_theta, points, np.arange(len(points)), prior.spread)
        jacobian = slopes @ np.array([likelihood.jacobian(row) for row in theta])
        return likelihood.residuals(theta), jacobian, of_prior[0], of_prior[1]

    return derivatives


def is_large(prior: Prior, likelihood: Likelihood) -> bool:
    """Whether there are too many dimensions to search or sample from the prior."""
    return likelihood.suite.layout.has_members or len(prior.spread) > settings.MAX_SMC_DIMENSIONS


def climb(prior: Prior, likelihood: Likelihood, starts: Array, penalties: Array) -> tuple[Array, Array]:
    """The local minimum of the `penalized` cost that each start leads to, and that cost."""
    derivatives = None if penalties.any() else derivatives_of(prior, likelihood)
    return minimize_squares(penalized(prior, likelihood, penalties), starts, prior.spread, derivatives=derivatives)


def distinct_modes(prior: Prior, likelihood: Likelihood, starts: Array, penalties: Array) -> list[Mode]:
    """The modes reached from `starts`. Of those that coincide, the most penalised stands."""

    def cost(points: Array, rows: Array) -> Array:
        log_prior, theta = prior.evaluate(points)
        return likelihood.misfit(theta) - 2.0 * log_prior

    points, costs = climb(prior, likelihood, starts, penalties)
    points = points[np.lexsort([costs, -penalties])]
    first, second = np.triu_indices(len(points))
    joined = np.zeros((len(points), len(points)), bool)
    joined[first, second] = are_joined(cost, points[first], points[second])
    kept: list[int] = []
    for i in range(len(points)):
        if not joined[kept, i].any():
            kept.append(i)
    return modes_at(prior, likelihood, points[kept])


def are_joined(cost: Callable[[Array, Array], Array], first: Array, second: Array) -> Array:
    """For pairs of minima, whether no ridge lies on the line between. `cost` takes points, and the pair of each."""
    along = np.linspace(0.0, 1.0, 7)[:, None, None]
    paths = ((1 - along) * first + along * second).reshape(-1, first.shape[1])
    heights = cost(paths, np.tile(np.arange(len(first)), len(along))).reshape(len(along), -1)
    return heights.max(axis=0) <= np.maximum(heights[0], heights[-1]) + settings.VALLEY


def modes_at(prior: Prior, likelihood: Likelihood, points: Array) -> list[Mode]:
    """Each has the precision J·(I + V)⁻¹·Jᵀ plus the prior's curvature.

    J is the whitened residuals' Jacobian, and V the covariance of the emulators' error in them.
    """
    log_prior, theta = prior.evaluate(points)
    _, jacobian, _, curvature = derivatives_of(prior, likelihood)(points)
    weighted = likelihood.solve(theta, jacobian)
    laplaces = [Laplace.gauss_newton(*parts, prior.spread) for parts in zip(jacobian, weighted, curvature, strict=True)]
    costs = likelihood.misfit(theta) - 2.0 * log_prior
    return [Mode(*parts) for parts in zip(points, theta, costs, laplaces, strict=True)]


def topographical_minima(u: Array, costs: Array, radius: float) -> Array:
    """The rows with no better one within `radius`, from the best. Each may lie in a basin of its own."""
    order = np.argsort(costs, kind="stable")
    return order[~np.tril(cdist(u[order], u[order]) < radius, -1).any(axis=1)]
