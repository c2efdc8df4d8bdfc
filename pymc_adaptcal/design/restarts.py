"""Looking for other basins: a local start and a descent, from good runs that lie far from every better one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.descent import Descent, descend, first_radius
from pymc_adaptcal.design.ranking import RULED_OUT, excess_over, training
from pymc_adaptcal.emulator import Hyperparameters, Suite
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.posterior.modes import topographical_minima


class Restart(NamedTuple):
    """A `step` from the run in `row`, if one is worth making, and what looking for it found."""

    step: Descent | None
    row: int | None
    spent: list[int]
    hyperparameters: Hyperparameters | None


def search_unit(fit: Fit) -> int:
    """The runs by which a search is measured. In many dimensions no affordable number fills the space."""
    return min(fit.problem.layout.width, 2 if fit.tables[0].signature.jacobian else settings.MAX_SEARCH_WIDTH) + 1


class Restarts:
    """A restart first *probes* p directions. Without that, the emulator leads it back to the basin that it knows.

    `steps` and `probes` map the place of each such run, among all runs, to the id of the run that it left from.
    `spent` are the ids of runs from which nothing is to be gained. Runs count as far apart past `radius`.
    """

    def __init__(
        self, fit: Fit, steps: Mapping[int, int], probes: Mapping[int, int], spent: Sequence[int], radius: float
    ) -> None:
        self._fit, self._spent, (table,) = fit, list(spent), fit.tables
        self._ids, self._costs, self._probes = table.ids.tolist(), fit.costs[0], Counter(probes.values())
        costs, closed, setbacks = dict(zip(self._ids, self._costs, strict=True)), set(spent), Counter[int]()
        self._heads: set[int] = set()
        self._waiting, self._tried, aside = False, 0, set()
        for place, parent in {**steps, **probes}.items():
            if place >= len(fit.runs) or (run := fit.runs[place]).status == "pending":
                if place in steps or self._probes[parent] >= fit.problem.layout.width:
                    closed.add(parent)
                self._waiting = True
            elif place in probes:
                aside.add(run.id)
            elif parent in costs and run.status != "cancelled":
                self._tried += 1
                setbacks[parent] += 1
                if costs.get(run.id, np.inf) < costs[parent]:
                    closed.add(parent)
                    self._heads.add(run.id)
        closed |= {id for id, count in setbacks.items() if count >= settings.RESTART_PATIENCE}
        rows = np.flatnonzero(~np.isin(table.ids, list(aside)) & (self._costs < RULED_OUT))
        u, level = fit.prior.scale(table.inputs.theta[rows]), self._costs[rows]
        begun = np.isin(table.ids[rows], [*self._heads, *self._probes])
        # One that has begun goes on until it has all but reached a better run.
        going = begun & ~((cdist(u, u) < radius / 4) & (level < level[:, None])).any(axis=1)
        order = [*np.flatnonzero(going), *(i for i in topographical_minima(u, level, radius) if not begun[i])]
        self.open = [int(rows[i]) for i in order if self._ids[rows[i]] not in closed and level[i] > level.min()]
        """The rows of the runs that a restart may leave from: those under way, then the best."""

    @property
    def finished(self) -> bool:
        """Whether restarts have had a fair try, and none is under way."""
        tried = self._tried >= search_unit(self._fit)
        if not self.open:
            return tried or not self._waiting
        return tried and self._ids[self.open[0]] not in self._heads | set(self._probes)

    def attempt(self, hyperparameters: Hyperparameters | None, radii: Mapping[int, float]) -> Restart:
        fit, spent, ranking, width = self._fit, self._spent, self._fit.ranking, self._fit.problem.layout.width
        for row in self.open[:3]:
            parent = self._ids[row]
            if parent not in self._heads and self._probes[parent] < width and not fit.tables[0].signature.jacobian:
                return Restart(self._probe(row, self._probes[parent]), row, spent, hyperparameters)
            # An emulator for accuracy at the runs that are near this one, and no worse.
            squares = (((ranking.points - ranking.points[row]) / fit.prior.spread) ** 2).mean(axis=1)
            excess = excess_over(row, ranking.misfits, ranking.penalties) + settings.RESTART_FOCUS * squares**2
            runs = training(fit.tables[0], ranking.observation.precision, excess, ranking.misfits[row])
            emulator, hyperparameters = fit.problem.method.fit(runs, hyperparameters)
            likelihood = surrogate_likelihood(Suite([emulator]), fit.observation)
            step = descend(fit, likelihood, row, radii.get(parent, first_radius(fit)))
            share = step.reduction / settings.RESTART_GAIN
            # Unknown noise is as large as the best fit is poor, which makes every reduction look small.
            unknown = not fit.prior.target.fixed_observation and share > fit.misfits[0][row]
            enough = unknown or step.reduction > settings.WORTHWHILE * width
            if enough and share > self._costs[row] - self._costs.min():
                return Restart(step, row, spent, hyperparameters)
            spent = [*spent, parent]
        return Restart(None, None, spent, hyperparameters)

    def _probe(self, row: int, number: int) -> Descent:
        """One of p orthogonal steps, turned round if the prior rules it out. It has no length and predicts nothing."""
        prior, point = self._fit.prior, self._fit.ranking.points[row]
        rng = np.random.default_rng([self._fit.problem.seed, self._ids[row], 3, 1])
        step = (
            settings.FIRST_STEP
            * prior.spread
            * np.linalg.qr(rng.standard_normal((len(point),) * 2)).Q[number % len(point)]
        )
        log_prior, theta = prior.evaluate(point + np.outer([1.0, -1.0, 0.2, -0.2], step))
        return Descent(theta[np.isfinite(log_prior).argmax()], 0.0, 0.0)
