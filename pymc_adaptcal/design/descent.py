"""Finding basins: expected improvement in a trust region, from the best run and from others far from it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.improvement import log_ei_independent
from pymc_adaptcal.design.ranking import RULED_OUT, excess_over, training
from pymc_adaptcal.emulator import Hyperparameters, Suite
from pymc_adaptcal.posterior.least_squares import minimize_squares
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.modes import penalized, topographical_minima
from pymc_adaptcal.spec.query import Query


class Descent(NamedTuple):
    """A candidate run, and by how much the emulator's mean says it will lower the misfit."""

    theta: Array
    predicted_reduction: float


def descend(fit: Fit, likelihood: Likelihood, row: int, radius: float) -> Descent:
    """The best step from run `row`, among the minima of the cost with more and more of the emulator's variance."""
    prior, (table,), start = fit.prior, fit.tables, fit.ranking.points[row]
    penalties, here = np.array(settings.VARIANCE_PENALTIES), table.inputs.theta[[row]]
    starts = np.tile(start, (len(penalties), 1))
    ends, _ = minimize_squares(penalized(prior, likelihood, penalties), starts, prior.spread, tolerance=0.1)
    points = (start + np.reshape(settings.STEP_FRACTIONS, (-1, 1, 1)) * (ends - start)).reshape(-1, len(start))
    log_prior, theta = prior.evaluate(points)
    residuals, relative = likelihood.moments(theta)
    # What the solver's own noise adds to the run's misfit cannot be won back.
    now = min(fit.misfits[0][row], likelihood.misfit(here)[0]) - likelihood.floor
    # The prior may hold a step back but not drive one: hyperparameters can raise it without moving θ.
    room = now + 2.0 * np.clip(log_prior - prior.evaluate(start[None])[0], -1e100, 0.0)
    scores = log_ei_independent(likelihood.variances(likelihood.covariance(relative)), residuals**2, room)
    scores += settings.FEASIBILITY_POWER * np.log(table.feasibility(Query.fine(theta)))
    lengths = np.linalg.norm(prior.scale(theta) - prior.scale(here), axis=1)
    scores[lengths > max(radius, lengths.min())] = -np.inf
    best = scores.argmax()
    reduction = room[best] - residuals[best] @ residuals[best]
    return Descent(theta[best], float(reduction) if np.isfinite(scores[best]) else 0.0)


def worthwhile(fit: Fit, step: Descent) -> bool:
    """Whether the step would leave the posterior that the best run now stands in."""
    return step.predicted_reduction > settings.WORTHWHILE * fit.problem.layout.width


class Restart(NamedTuple):
    """A `step` from the run whose id is `parent`, if one is worth making, and what looking for it found."""

    step: Descent | None
    parent: int | None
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

    def attempt(self, hyperparameters: Hyperparameters | None) -> Restart:
        fit, spent, ranking = self._fit, self._spent, self._fit.ranking
        for row in self.open[:3]:
            # An emulator for accuracy at the runs that are about as good as this one, or better.
            excess, parent = excess_over(row, ranking.misfits, ranking.penalties), self._ids[row]
            runs = training(fit.tables[0], ranking.observation.precision, excess, ranking.misfits[row])
            emulator, hyperparameters = fit.problem.method.fit(runs, hyperparameters)
            likelihood = surrogate_likelihood(Suite([emulator]), fit.observation)
            step = descend(fit, likelihood, row, fit.problem.radius / 2 ** self._setbacks[parent])
            share = step.predicted_reduction / settings.RESTART_GAIN
            # Unknown noise is as large as the best fit is poor, which makes every reduction look small.
            enough = worthwhile(fit, step) or (not fit.prior.target.fixed_observation and share > fit.misfits[0][row])
            if enough and share > self._costs[row] - self._costs.min():
                return Restart(step, parent, spent, hyperparameters)
            spent = [*spent, parent]
        return Restart(None, None, spent, hyperparameters)
