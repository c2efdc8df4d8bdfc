"""Gauss–Newton steps on the emulator, in a trust region."""

from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.posterior.least_squares import minimize_within
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.modes import derivatives_of, penalized
from pymc_adaptcal.spec.query import Query

_FRACTIONS = np.array([1.0, 0.7, 0.5, 0.3, 0.15, 0.05])
"""Of a step, to fall back on where runs may fail."""


class Descent(NamedTuple):
    """A candidate run, by how much the emulator's mean says it will lower the cost, and the step's length."""

    theta: Array
    reduction: float
    length: float


def descend(fit: Fit, likelihood: Likelihood, row: int, radius: float) -> Descent:
    """The least cost within `radius` of run `row`, in the prior's standard deviations."""
    prior, (table,), start = fit.prior, fit.tables, fit.ranking.points[row]
    objective = penalized(prior, likelihood, np.zeros(1))
    step = minimize_within(objective, derivatives_of(prior, likelihood), start, prior.spread, radius) - start
    log_prior, theta = prior.evaluate(start + np.r_[0.0, _FRACTIONS][:, None] * step)
    misfits, gains = likelihood.misfit(theta), 2.0 * (np.maximum(log_prior, -1e100) - max(log_prior[0], -1e100))
    if len(start) > theta.shape[1]:  # Hyperparameters can raise the prior without moving θ.
        gains = np.minimum(gains, 0.0)
    # What the solver's own noise adds to the run's misfit cannot be won back.
    reductions = (min(fit.misfits[0][row], misfits[0]) - misfits + gains)[1:]
    chances = table.feasibility(Query.fine(theta[1:]))
    best = np.argmax(reductions * chances**settings.FEASIBILITY_POWER)
    length = _FRACTIONS[best] * np.linalg.norm(step / prior.spread)
    return Descent(theta[1 + best], float(reductions[best]) if chances[best] > 1e-3 else 0.0, float(length))


def first_radius(fit: Fit) -> float:
    return settings.TRUST_RADIUS * float(np.sqrt(fit.problem.layout.width))


def next_radius(radius: float, length: float, ratio: float) -> float:
    """After a step that gained `ratio` times what was predicted."""
    if ratio < settings.POOR_STEP:
        return length / 2
    return max(radius, 2 * length) if ratio > settings.GOOD_STEP else radius
