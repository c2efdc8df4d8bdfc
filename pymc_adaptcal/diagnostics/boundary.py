"""Where runs go wrong, if a plane in their inputs parts those runs from the others."""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, expit

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_RIDGE = 1e-6


def beyond_boundary(inputs: Array, wrong: Array, points: Array, tries: int = 1) -> Array:
    """Which `points` (S, q) lie on the side of the `wrong` runs, whose scaled `inputs` are among (M, q).

    None do unless chance would rarely part the runs so well, in so many `tries`. Nearest neighbours cannot stand in
    for this: they are led by parameters that have no part in it.
    """
    count, width = inputs.shape
    n_wrong = int(wrong.sum())
    if not 0 < n_wrong < count:
        return np.zeros(len(points), bool)
    # The normals are the axes and one fitted direction, both ways. Each is the best of about so many orders of runs.
    log_orders = np.full(2 * width + 2, np.log(2.0 * width))
    log_orders[[width, -1]] += _log_choose(count, min(width - 1, count // 2))
    oblique = _logistic_slopes(inputs, wrong)
    heights = np.column_stack([np.vstack([inputs, points]), np.vstack([inputs, points]) @ oblique])
    heights = np.hstack([heights, -heights])
    mistakes, cuts = np.transpose([_best_cut(column[:count], wrong) for column in heights.T])
    # Of the ways to choose the wrong runs, about this share lie within so many mistakes of some cut.
    log_chances = log_orders + np.log(2 * mistakes + 1) + _log_choose(count, mistakes) - _log_choose(count, n_wrong)
    best = log_chances.argmin()
    return (heights[count:, best] > cuts[best]) & (log_chances[best] < np.log(settings.BOUNDARY_LEVEL / tries))


def _log_choose(n: int, k: Any) -> Any:
    return -np.log(n + 1) - betaln(k + 1, n - k + 1)


def _best_cut(heights: Array, wrong: Array) -> tuple[int, float]:
    """The fewest runs that are misjudged if all above some height are taken for wrong, and that height."""
    order = np.argsort(heights)
    heights = heights[order]
    wrong = wrong[order]
    mistakes = (np.cumsum(wrong) + (~wrong).sum() - np.cumsum(~wrong))[:-1]
    mistakes[np.diff(heights) == 0] = len(wrong) // 2
    best = int(mistakes.argmin())
    return min(int(mistakes[best]), len(wrong) // 2), float(heights[best : best + 2].mean())


def _logistic_slopes(inputs: Array, wrong: Array) -> Array:
    rows = np.where(wrong, 1.0, -1.0)[:, None] * np.column_stack([inputs - inputs.mean(axis=0), np.ones(len(inputs))])

    def loss(weights: Array) -> tuple[float, Array]:
        margins = rows @ weights
        value = np.logaddexp(0.0, -margins).sum() + 0.5 * _RIDGE * weights @ weights
        return value, _RIDGE * weights - expit(-margins) @ rows

    return minimize(loss, np.zeros(rows.shape[1]), jac=True, method="L-BFGS-B").x[:-1]
