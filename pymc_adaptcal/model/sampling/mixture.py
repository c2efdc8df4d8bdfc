"""A normal mixture fitted to points, by expectation–maximisation."""

import numpy as np
from scipy.special import softmax

from pymc_adaptcal.arrays import Array

MAX_FITTED = 30
"""Past this many dimensions, draws are too few to fit a mixture."""


def fit_mixture(points: Array, limit: int = 32, min_gain: float = 0.02) -> list[tuple[float, Array, Array]]:
    """The weight, mean and covariance root of as many normal components as the points bear out.

    Components are doubled while that raises the mean log density by `min_gain` nats, beyond what chance would.
    """
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    n, d = distinct.shape
    center = points.mean(axis=0)
    units = points.std(axis=0)
    x = (distinct - center) / units
    weights = counts * counts.sum() / (counts @ counts)
    penalty = (1 + d + d * (d + 1) / 2) / weights.sum()
    shares = np.ones((1, n))
    best = None
    while True:
        score, parts, shares = _expectation_maximization(x, weights, shares)
        score -= penalty * len(shares)
        if best and score < best[0] + min_gain:
            break
        best = (score, parts)
        halves = []
        for share, _, mean, factor in zip(shares, *parts, strict=True):
            side = (x - mean) @ np.linalg.svd(factor)[0][:, 0] > 0
            halves += [share * side, share * ~side] if share @ weights > 8 * (d + 1) else [share]
        if not len(shares) < len(halves) <= limit:
            break
        shares = np.array(halves)
    return [(w, center + units * mean, units[:, None] * factor) for w, mean, factor in zip(*best[1], strict=True)]


def _expectation_maximization(x: Array, weights: Array, shares: Array) -> tuple[float, tuple[Array, ...], Array]:
    """From each component's `shares` of the points: the mean log density, the components and their new shares."""
    d = x.shape[1]
    for _ in range(20 if len(shares) > 1 else 1):
        mass = shares * weights
        mass = mass[mass.sum(axis=1) >= min(2 * (d + 1), mass.sum(axis=1).max())]
        sizes = mass.sum(axis=1)
        means = mass @ x / sizes[:, None]
        offsets = x - means[:, None]
        covs = (offsets * mass[..., None]).swapaxes(1, 2) @ offsets / sizes[:, None, None]
        factors = np.linalg.cholesky(covs + 1e-12 * np.eye(d))
        z = offsets @ np.linalg.inv(factors).swapaxes(1, 2)
        terms = (np.log(sizes / sizes.sum()) - np.log(np.einsum("kdd->kd", factors)).sum(axis=1))[:, None]
        terms = terms - 0.5 * np.vecdot(z, z)
        shares = softmax(terms, axis=0)
    score = np.average(terms.max(axis=0) - np.log(shares.max(axis=0)), weights=weights)
    return float(score), (sizes / sizes.sum(), means, factors), shares
