"""Looking for other basins: descents from good runs that lie far from every better one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.descent import Descent, descend, first_radius
from pymc_adaptcal.design.ranking import RULED_OUT, excess_over, training
from pymc_adaptcal.emulator import Suite, Training
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.posterior.modes import topographical_minima
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.query import Query


class Restart(NamedTuple):
    """A `step` from the run in `row`, if one is worth making, and what looking for it found."""

    step: Descent | None
    row: int | None
    spent: list[int]


def search_unit(fit: Fit) -> int:
    """The runs by which a search is measured. In many dimensions no affordable number fills the space."""
    return min(fit.problem.layout.width, 2 if fit.tables[0].signature.jacobian else settings.MAX_SEARCH_WIDTH) + 1


class Restarts:
    """Each has an emulator of its own runs and the scouts alone. Any others would lead it back to a known basin.

    `steps` maps the place of each restart's run, among all runs, to the id of the run that it left from. `scouts` are
    places too. `spent` are the ids of runs from which nothing is to be gained.
    """

    def __init__(self, fit: Fit, steps: Mapping[int, int], scouts: Sequence[int], spent: Sequence[int]) -> None:
        self._fit, self._spent, (table,) = fit, list(spent), fit.tables
        self._ids, self._costs = table.ids.tolist(), fit.costs[0]
        self._scouts = np.isin(table.ids, [fit.runs[place].id for place in scouts])
        costs, closed, setbacks = dict(zip(self._ids, self._costs, strict=True)), set(spent), Counter[int]()
        self._heads: set[int] = set()
        self._origins: dict[int, int] = {}
        self._waiting, self._tried = False, 0
        for place, parent in steps.items():
            if place >= len(fit.runs) or (run := fit.runs[place]).status == "pending":
                closed.add(parent)
                self._waiting = True
            elif parent in costs and run.status != "cancelled":
                self._origins[run.id] = self._origin(parent)
                self._tried += 1
                setbacks[parent] += 1
                if costs.get(run.id, np.inf) < costs[parent]:
                    closed.add(parent)
                    self._heads.add(run.id)
        closed |= {id for id, count in setbacks.items() if count >= settings.RESTART_PATIENCE}
        rows = np.flatnonzero(self._costs < RULED_OUT)
        u, level, radius = fit.prior.scale(table.inputs.theta[rows]), self._costs[rows], fit.problem.radius
        begun = np.isin(table.ids[rows], list(self._heads))
        # One that has begun goes on until it has all but reached a better run.
        going = begun & ~((cdist(u, u) < radius / 4) & (level < level[:, None])).any(axis=1)
        order = [*np.flatnonzero(going), *(i for i in topographical_minima(u, level, radius) if not begun[i])]
        self.open = [int(rows[i]) for i in order if self._ids[rows[i]] not in closed and level[i] > level.min()]
        """The rows of the runs that a restart may leave from: those under way, then the best."""
        if self._scouts.sum() < MIN_RUNS:
            self.open = []

    @property
    def finished(self) -> bool:
        """Whether restarts have had a fair try, and none is under way."""
        # Each new scout is one more run to start from, so starts that promised nothing count too.
        unit = search_unit(self._fit)
        tried = self._tried >= unit or len(self._spent) >= settings.SCOUTS * unit
        if not self.open:
            return tried or not self._waiting
        return tried and self._ids[self.open[0]] not in self._heads

    def attempt(self, radii: Mapping[int, float]) -> Restart:
        fit, spent, width = self._fit, self._spent, self._fit.problem.layout.width
        for row in self.open[:3]:
            parent = self._ids[row]
            emulator, _ = fit.problem.method.fit(self._training(row))
            likelihood = surrogate_likelihood(Suite([emulator]), fit.observation)
            step = descend(fit, likelihood, row, radii.get(parent, first_radius(fit)))
            share = step.reduction / settings.RESTART_GAIN
            # Unknown noise is as large as the best fit is poor, which makes every reduction look small.
            unknown = not fit.prior.target.fixed_observation and share > fit.misfits[0][row]
            enough = unknown or step.reduction > settings.WORTHWHILE * width
            if enough and share > self._costs[row] - self._costs.min():
                return Restart(step, row, spent)
            spent = [*spent, parent]
        return Restart(None, None, spent)

    def _training(self, row: int) -> Training:
        """Too few runs to correct a coarse model or to check Jacobians, so they take what all runs have shown."""
        ranking, (table,), origin = self._fit.ranking, self._fit.tables, self._origin(self._ids[row])
        excess = excess_over(row, ranking.misfits, ranking.penalties)
        runs = training(table, ranking.observation.precision, excess, ranking.misfits[row])
        if table.signature.coarse or self._fit.hyperparameters[0].get("fault"):
            signature, inputs = replace(table.signature, coarse=None), Query.fine(table.inputs.theta)
            runs = replace(runs, signature=signature, inputs=inputs, outputs=table.outputs, jacobians=None)
        return runs.only(np.flatnonzero(self._scouts | np.equal([self._origin(id) for id in self._ids], origin)))

    def _origin(self, id: int) -> int:
        """The run that a restart began from, given any of its runs."""
        return self._origins.get(id, id)
