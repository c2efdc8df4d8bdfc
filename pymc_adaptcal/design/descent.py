"""A step from a run to the nearest minimum of an emulator's mean."""

from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.slices import Slice
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.modes import climb

_FRACTIONS = np.r_[0.0, np.geomspace(1.0, 0.02, 30)]
"""Of a step: its start, then its end and the places short of that."""


class Descent(NamedTuple):
    """A candidate run, and the reduction in cost that the emulator's mean predicts, discounted for failure."""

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
    # Measure the step in θ: near a bound, a small move is a long one in the unconstrained points.
    moves = (prior.scale(theta[1:]) - prior.scale(theta[0])) / prior.scaled_sd
    reductions[np.sqrt(np.mean(moves**2, axis=1)) > settings.MAX_STEP] = 0.0
    return Descent(theta[1 + reductions.argmax()], float(reductions.max()))
