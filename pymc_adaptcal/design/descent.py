"""Finding basins: Gauss–Newton steps in a trust region, from the best run and from others far from it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.ranking import RULED_OUT, excess_over, training
from pymc_adaptcal.emulator import Hyperparameters, Suite
from pymc_adaptcal.posterior.least_squares import minimize_within
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.modes import derivatives_of, penalized, topographical_minima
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


def next_radius(radius: float, length: float, ratio: float) -> float:
    """After a step that gained `ratio` times what was predicted."""
    if ratio < settings.POOR_STEP:
        return length / 2
    return max(radius, 2 * length) if ratio > settings.GOOD_STEP else radius


class Restart(NamedTuple):
    """A `step` from the run in `row`, if one is worth making, and what looking for it found."""

    step: Descent | None
    row: int | None
    spent: list[int]
    hyperparameters: Hyperparameters | None


class Restarts:
    """Descents from good runs that lie far from every better one.

    `parents` maps the place of each restart so far, among all runs, to the id of the run that it left from.
    `spent` are the ids of runs from which nothing is to be gained.
    """

    def __init__(self, fit: Fit, parents: Mapping[int, int], spent: Sequence[int]) -> None:
        self._fit, self._spent, (table,) = fit, list(spent), fit.tables
        self._ids, self._costs = table.ids.tolist(), fit.costs[0]
        costs, closed = dict(zip(self._ids, self._costs, strict=True)), set(spent)
        self._setbacks = dict.fromkeys(costs, 0)
        self._made = [fit.runs[place] for place in parents if place < len(fit.runs)]
        for place, parent in parents.items():
            if place >= len(fit.runs):
                closed.add(parent)
            elif parent in costs and (run := fit.runs[place]).status != "cancelled":
                self._setbacks[parent] += 1
                if run.status == "pending" or costs.get(run.id, np.inf) < costs[parent]:
                    closed.add(parent)
        closed |= {id for id, count in self._setbacks.items() if count >= settings.RESTART_PATIENCE}
        rows = topographical_minima(fit.prior.scale(table.inputs.theta), self._costs, fit.problem.radius)[1:]
        self.open = [row for row in rows if self._ids[row] not in closed and self._costs[row] < RULED_OUT]
        """The rows of the runs that a descent may leave from, best first."""

    @property
    def finished(self) -> bool:
        """Whether restarts have had a fair try, and none is under way."""
        if not self.open:
            return True
        leader = self._ids[self.open[0]]
        under_way = self._setbacks[leader] or any(run.id == leader for run in self._made)
        return sum(run.finished for run in self._made) > self._fit.problem.layout.width and not under_way

    def attempt(self, hyperparameters: Hyperparameters | None, radii: Mapping[int, float]) -> Restart:
        fit, spent, ranking = self._fit, self._spent, self._fit.ranking
        for row in self.open[:3]:
            # An emulator for accuracy at the runs that are about as good as this one, or better.
            excess, parent = excess_over(row, ranking.misfits, ranking.penalties), self._ids[row]
            excess += 1e-6 * (np.arange(len(excess)) != row)
            runs = training(fit.tables[0], ranking.observation.precision, excess, ranking.misfits[row])
            emulator, hyperparameters = fit.problem.method.fit(runs, hyperparameters)
            likelihood = surrogate_likelihood(Suite([emulator]), fit.observation)
            width = fit.problem.layout.width
            step = descend(fit, likelihood, row, radii.get(parent, settings.RESTART_RADIUS * np.sqrt(width)))
            share = step.reduction / settings.RESTART_GAIN
            # Unknown noise is as large as the best fit is poor, which makes every reduction look small.
            unknown = not fit.prior.target.fixed_observation and share > fit.misfits[0][row]
            if (unknown or step.reduction > settings.WORTHWHILE * width) and share > self._costs[
                row
            ] - self._costs.min():
                return Restart(step, row, spent, hyperparameters)
            spent = [*spent, parent]
        return Restart(None, None, spent, hyperparameters)
