"""Maximising a criterion that is cheap in batches, rough near the runs and −inf in places."""

from typing import Protocol

import numpy as np
from scipy.optimize import differential_evolution

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.prior import Prior

_WORST = 1e100
_TOLERANCE = 0.02
"""The search ends when its population's scores, which are logarithms, agree to this."""


class Score(Protocol):
    def __call__(self, points: Array, keep: int | None = None) -> Array:
        """The score of each row. With `keep`, all but that many of the highest may be given as −inf."""


def maximize(score: Score, pool: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """The best point and its score, by differential evolution from the best of the `pool`, within its box."""
    d = pool.shape[1]
    size = min(len(pool), 12 + 4 * d, 60)
    values = score(pool, size)
    leaders = np.argsort(-values)[:size]
    if not np.isfinite(values[leaders[0]]) or size < 5:
        return pool[leaders[0]], float(values[leaders[0]])
    result = differential_evolution(
        lambda columns: np.minimum(-score(columns.T), _WORST),
        np.column_stack([pool.min(axis=0), pool.max(axis=0)]),
        init=pool[leaders],
        maxiter=min(6 * d, 80),
        mutation=(0.3, 0.9),
        recombination=0.95,
        tol=0.0,
        atol=_TOLERANCE,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    return result.x, -float(result.fun)


def search_pool(prior: Prior, centres: Array, rng: np.random.Generator) -> Array:
    """Where a search starts: all over the prior, and around the best points so far."""
    size = min(64 * len(prior.spread), 512)
    wide = prior.points[rng.integers(len(prior.points), size=size)]
    return np.vstack([wide, _scatter(centres, prior.spread, size, rng)])


def _scatter(centres: Array, spread: Array, n: int, rng: np.random.Generator) -> Array:
    """Points at all distances from the centres, which are ordered from the best.

    Half of the steps mix the centres' own differences, and so follow a narrow valley that they lie in.
    """
    base = centres[np.minimum(rng.geometric(0.4, n), len(centres)) - 1]
    steps = spread * rng.standard_normal(base.shape) * 10 ** rng.uniform(-3.5, 0, (n, 1))
    along = rng.standard_normal((n, len(centres))) @ (centres - centres[0]) / np.sqrt(len(centres))
    follow = (rng.random((n, 1)) < 0.5) & (len(centres) > centres.shape[1])
    return base + np.where(follow, along * 10 ** rng.uniform(-2, 0, (n, 1)), steps)
