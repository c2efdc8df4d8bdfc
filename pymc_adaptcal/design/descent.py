"""A step from a run to the nearest minimum of an emulator's mean."""

from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.slices import Slice
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.modes import climb
from pymc_adaptcal.posterior.prior import Prior

_FRACTIONS = np.r_[0.0, np.geomspace(1.0, 0.02, 30)]
"""Of a step: its start, then its end and the places short of that."""


class Descent(NamedTuple):
    """A candidate run, and the reduction in cost that the emulator's mean predicts, discounted for failure."""

    point: Array
    theta: Array
    reduction: float


def descend(runs: Slice, likelihood: Likelihood, start: int) -> Descent:
    """From the run `start` of the slice. The step is shortened if it is long, or ends where runs may fail."""
    prior = runs.prior
    point = runs.points[start]
    step = climb(prior, likelihood, point[None], np.zeros(1))[0][0] - point
    log_prior, theta = prior.evaluate(point + _FRACTIONS[:, None] * step)
    misfits = likelihood.misfit(theta)
    gains = 2.0 * (np.maximum(log_prior, -1e100) - max(log_prior[0], -1e100))
    if len(point) > theta.shape[1]:  # Hyperparameters can raise the prior without moving θ.
        gains = np.minimum(gains, 0.0)
    # Start from the emulator's misfit if that is lower, since no step removes the solver's own noise.
    reductions = (min(runs.misfits[start], misfits[0]) - misfits + gains)[1:]
    reductions *= runs.table.feasibility(runs.query(theta[1:])) ** settings.FEASIBILITY_POWER
    # An earlier step from this run that failed or gained nothing went too far, so each one halves the limit.
    table = runs.table
    later = table.domain.query([run for run in table.made if run.finished and run.id > table.ids[runs.rows[start]]])
    later = later[(later.sites == runs.site).all(axis=1)]
    setbacks = int(np.sum(_lengths(prior, later.theta, theta[0]) <= settings.MAX_STEP))
    limit = settings.MAX_STEP / 2 ** min(setbacks, settings.MAX_HALVINGS)
    reductions[_lengths(prior, theta[1:], theta[0]) > limit] = 0.0
    best = 1 + reductions.argmax()
    return Descent(point + _FRACTIONS[best] * step, theta[best], float(reductions.max()))


def _lengths(prior: Prior, ends: Array, start: Array) -> Array:
    """Root mean squares, in the prior's sds of θ. In the unconstrained points, the way back from a bound is long."""
    return np.sqrt(np.mean(((prior.scale(ends) - prior.scale(start)) / prior.scaled_sd) ** 2, axis=1))
