"""A Gaussian observation that stands in for any likelihood near one output."""

from collections.abc import Callable

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.laplace import curvature_of, positive_spectrum

Gradient = Callable[[Array], Array]


def gaussian_fit(
    gradient: Gradient, output: Array, low: float, high: float, exponentiated: Array
) -> tuple[Array, Array]:
    """The root R of a precision, and the score g, such that RᵀR·(best output − `output`) = g, the gradient.

    R is a vector if it is diagonal. With the exact gradient, the design converges on the true mode. The
    likelihood exists for outputs between `low` and `high`, and is Gaussian in the exponential of those that are
    `exponentiated`.
    """
    score = gradient(output)
    steps = 1e-5 * (np.abs(output) + 1e-3 * np.abs(output).mean() + 1e-300)
    steps = np.minimum(steps, 1e-2 * np.minimum(output - low, high - output))

    def difference(signs: Array) -> Array:
        return (gradient(output - signs * steps) - gradient(output + signs * steps)) / 2

    diagonal = difference(np.ones(len(output))) / steps
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, len(output)))
    separable = all(
        np.allclose(difference(s) * s / steps, diagonal, 1e-3, 1e-9 * np.abs(diagonal).max()) for s in signs
    )
    if separable:

        def within(at: Array) -> Array:
            inside = (low < at) & (at < high)
            return gradient(np.where(inside, at, output)) * inside

        return np.sqrt(_secant(within, output, score, steps, np.abs(diagonal))), score
    if len(output) > settings.MAX_COUPLED_OUTPUTS:
        return np.sqrt(np.sqrt(np.mean([(difference(s) / steps) ** 2 for s in signs], axis=0))), score
    hessian = curvature_of(gradient, output, steps) * steps * steps[:, None]
    # Gauss–Newton: the exponential's own bend adds −score to the diagonal, which would outweigh the weak directions.
    hessian += np.diag(exponentiated * score * steps**2)
    values, vectors = positive_spectrum(hessian)
    kept = values >= 1e-9 * values.max()
    return (vectors[:, kept] * np.sqrt(values[kept])).T / steps, score


def _secant(gradient: Gradient, output: Array, score: Array, steps: Array, local: Array) -> Array:
    """Each output's mean curvature on the way to its datum, as in reweighted least squares.

    The local curvature would be negative at an outlier of a heavy-tailed likelihood, and nearly zero far from
    a count. Where the score never turns, as for a censored value, the way ends once it has dropped by a share.
    """
    curvature = local
    for drop in (settings.SCORE_DROP, 1.0):
        low = np.full(len(output), -6.0)
        high = np.full(len(output), 12.0)
        turned = np.zeros(len(output), bool)
        for _ in range(14):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):  # Far out, only the sign matters.
                along = gradient(output + np.sign(score) * steps * 10**middle) * score
            short = along > (1.0 - drop) * score**2
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
            turned |= along < 0
        found = (low > -6.0) & (high < 12.0) & (turned | (drop < 1.0))
        curvature = np.where(found, drop * np.abs(score) / (steps * 10 ** ((low + high) / 2)), curvature)
    return curvature
