"""The expected improvement of the sum of squares, over many θ."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.improvement import log_ei, log_ei_bound, log_ei_independent
from pymc_adaptcal.posterior.likelihood import Likelihood

_BATCH = 16


class Improvement:
    """Log EI over the level `best` of the whitened sum of squares. `evaluated` counts exact evaluations."""

    def __init__(self, likelihood: Likelihood, best: float) -> None:
        self.likelihood = likelihood
        self.best = best
        self.evaluated = 0

    def __call__(self, theta: Array, penalty: Array, bonus: Array, keep: int | None = None) -> Array:
        """Log EI plus `bonus`, with `penalty` added to the sum of squares.

        With `keep`, a θ is left at −inf once its upper bound shows that it is not among that many best.
        """
        likelihood = self.likelihood
        size = max(_BATCH, 2**21 // (len(self.likelihood.data) * self.likelihood.precision.size))
        if len(theta) > size:
            parts = [slice(start, start + size) for start in range(0, len(theta), size)]
            return np.concatenate([self(theta[part], penalty[part], bonus[part], keep) for part in parts])
        residuals, relative = likelihood.moments(theta)
        cov = likelihood.covariance(relative)
        room = np.maximum(self.best - likelihood.floor - penalty, 0.0)
        if likelihood.diagonal:
            self.evaluated += len(theta)
            return log_ei_independent(cov, residuals**2, room) + bonus
        values = np.full(len(theta), -np.inf)
        bounds = log_ei_bound(residuals, cov, room) + bonus if keep else np.zeros(len(theta))
        order = np.argsort(-bounds, kind="stable")
        step = max(keep, _BATCH) if keep else len(theta)
        for start in range(0, len(theta), step):
            rows = order[start : start + step]
            if keep:
                rows = rows[bounds[rows] >= np.sort(values)[-min(keep, len(theta))]]
            if not len(rows):
                break
            values[rows] = log_ei(residuals[rows], cov[rows], room[rows]) + bonus[rows]
            self.evaluated += len(rows)
        return values
