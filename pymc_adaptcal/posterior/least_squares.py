"""Levenberg–Marquardt from many starts at once. SciPy's takes one, and a batch costs little more."""

from collections.abc import Callable

import numpy as np

from pymc_adaptcal.arrays import Array

Objective = Callable[[Array, Array], tuple[Array, Array]]
"""From points (S, d) and the start that each belongs to, the residuals (S, k) and a smooth penalty (S,).

Their cost is the sum of squares plus the penalty, which is infinite where a point is not allowed.
"""

Derivatives = Callable[[Array], tuple[Array, Array, Array, Array]]
"""What `differentiate` gives at some points, by a faster way."""

_DAMPINGS = 10.0 ** np.arange(-2, 3)


def minimize_squares(
    objective: Objective,
    starts: Array,
    spread: Array,
    *,
    tolerance: float = 0.01,
    enough: float = -np.inf,
    derivatives: Derivatives | None = None,
) -> tuple[Array, Array]:
    """The local minimum reached from each start, and its cost. `spread` is the scale of each coordinate.

    A search ends once it gains less than `tolerance` in a step, or its cost is below `enough`.
    """
    points = starts.copy()
    d = starts.shape[1]
    active = np.arange(len(points))
    costs = _costs(objective, points[:, None], active)[:, 0]
    damping = np.ones(len(points))
    for _ in range(30):
        if not len(active := active[costs[active] > enough]):
            break
        residuals, jacobian, slope, curvature = (
            derivatives(points[active]) if derivatives else differentiate(objective, points[active], active, spread)
        )
        # Each damping λ gives the step −(J·Jᵀ + curvature + λ·I)⁻¹·gradient, and the best of them is taken.
        gradient = np.einsum("bdk,bk->bd", jacobian, residuals) + slope
        values, vectors = np.linalg.eigh(jacobian @ jacobian.swapaxes(1, 2) + curvature[:, None] * np.eye(d))
        tried = damping[active, None] * _DAMPINGS * np.maximum(1e-4 * values[:, -1:], 1e-9)
        scaled = (gradient[:, None] @ vectors) / (np.maximum(values, 0.0)[:, None] + tried[..., None])
        steps = -scaled @ vectors.swapaxes(1, 2)
        # A long step in unconstrained space lands where a bounded parameter no longer moves.
        steps /= np.maximum(np.abs(steps).max(axis=2, keepdims=True), 1.0)
        trials = points[active, None] + steps * spread
        trial_costs = _costs(objective, trials, active)
        best = trial_costs.argmin(axis=1)
        rows = np.arange(len(active))
        with np.errstate(invalid="ignore"):
            gain = costs[active] - trial_costs[rows, best]
        moved = gain > 0
        points[active[moved]] = trials[rows, best][moved]
        costs[active[moved]] = trial_costs[rows, best][moved]
        # After a failed step the damping rises, and a search ends once even short steps fail.
        damping[active] = np.maximum(damping[active] * np.where(moved, _DAMPINGS[best], 1e4), 1e-9)
        active = active[np.where(moved, gain > tolerance + 1e-4 * np.abs(costs[active]), damping[active] < 1e5)]
    return points, costs


def differentiate(
    objective: Objective, points: Array, owners: Array, spread: Array, step: float = 1e-3
) -> tuple[Array, Array, Array, Array]:
    """The residuals (B, k), their Jacobian (B, d, k), and half the penalty's slope and curvature (B, d).

    Derivatives are central differences, in units of `spread`.
    """
    count, d = points.shape
    offsets = step * spread * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
    residuals, penalty = objective((points[:, None] + offsets).reshape(-1, d), owners.repeat(2 * d + 1))
    residuals = residuals.reshape(count, 2 * d + 1, -1)
    penalty = penalty.reshape(count, -1)
    with np.errstate(invalid="ignore"):
        jacobian = (residuals[:, 1 : d + 1] - residuals[:, d + 1 :]) / (2 * step)
        ahead = penalty[:, 1 : d + 1] - penalty[:, :1]
        behind = penalty[:, d + 1 :] - penalty[:, :1]
        parts = residuals[:, 0], jacobian, (ahead - behind) / (4 * step), (ahead + behind) / (2 * step**2)
    centre, jacobian, slope, curvature = (np.where(np.isfinite(part), part, 0.0) for part in parts)
    return centre, jacobian, slope, np.maximum(curvature, 0.0)


def _costs(objective: Objective, trials: Array, owners: Array) -> Array:
    residuals, penalty = objective(trials.reshape(-1, trials.shape[2]), owners.repeat(trials.shape[1]))
    costs = np.einsum("sk,sk->s", residuals, residuals) + penalty
    return np.where(np.isnan(costs), np.inf, costs).reshape(trials.shape[:2])
