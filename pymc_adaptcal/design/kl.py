"""The default policy where a run has a misfit of its own: find the basins, then shape the posterior in them."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.descent import Descent, descend, first_radius, next_radius
from pymc_adaptcal.design.gain import with_best_gain
from pymc_adaptcal.design.policy import Batch, Policy
from pymc_adaptcal.design.restarts import Restarts, search_unit
from pymc_adaptcal.design.start import INITIAL, filling_a_gap
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import ADDED


class Move(StrEnum):
    """What a run is for. The value is shown as its `source`."""

    DESCENT = "descent"
    COMPETITOR = "rival"
    RESTART = "restart"
    SCOUT = "scout"
    SHAPE = "kl"


class Step(NamedTuple):
    """A run that this policy chose: its `place` among all runs, and the id of the run that it left from.

    A step in a trust region has its `length`, and its `predicted` reduction as a share of the parent's misfit, which
    stays the same when unknown noise is estimated anew.
    """

    place: int
    move: Move
    parent: int | None = None
    length: float = 0.0
    predicted: float = 0.0


@dataclass(frozen=True)
class KLState:
    """`moves` are `Step`s as lists. `spent` are the ids of runs from which no restart can gain."""

    moves: list[list] = field(default_factory=list)
    spent: list[int] = field(default_factory=list)

    @property
    def steps(self) -> list[Step]:
        return [Step(*move) for move in self.moves]

    def after(self, step: Step) -> "KLState":
        return replace(self, moves=[*self.moves, list(step)])

    def restarts(self, fit: Fit) -> Restarts:
        steps = {s.place: s.parent for s in self.steps if s.move == Move.RESTART and s.parent is not None and s.length}
        return Restarts(fit, steps, self._scouts(fit, len(fit.runs)), self.spent)

    def needs_scouts(self, fit: Fit, planned: int = 0) -> bool:
        """Whether too few runs have been placed without regard to the data."""
        return len(self._scouts(fit, len(fit.runs) + planned)) < (settings.SCOUTS - 1) * search_unit(fit)

    def _scouts(self, fit: Fit, count: int) -> list[int]:
        """The places of those runs among the first `count`, after as many as a local start takes."""
        aimed = {step.place for step in self.steps if step.move != Move.SCOUT}
        aimed |= {place for place, run in enumerate(fit.runs) if run.source not in (INITIAL, ADDED, Move.SCOUT)}
        start = MIN_RUNS if fit.tables[0].signature.jacobian else fit.problem.layout.width + 1
        return [place for place in range(count) if place not in aimed][start:]

    def radii(self, fit: Fit) -> dict[int, float]:
        """The trust radius at each run that a step has left from or led to, by its id."""
        radii: dict[int, float] = {}
        rows, costs = {id: row for row, id in enumerate(fit.tables[0].ids.tolist())}, fit.costs[0]
        for step in self.steps:
            if step.parent is None or step.parent not in rows or step.place >= len(fit.runs):
                continue
            if not (run := fit.runs[step.place]).finished:
                continue
            radius, row = radii.get(step.parent, first_radius(fit)), rows[step.parent]
            if step.length:
                gain = costs[row] - costs[rows[run.id]] if run.id in rows else 0.0
                radius = next_radius(radius, step.length, gain / (step.predicted * (1.0 + fit.misfits[0][row])))
            radii[step.parent] = radii[run.id] = radius
        return radii


class KL(Policy):
    State = KLState

    def propose(self, rng: np.random.Generator, state: KLState, fit: Fit, batch: Batch) -> tuple[Batch, KLState]:
        while batch.open(fit.problem.layout.signatures):
            batch, state = _choose(rng, state, fit, batch)
        return batch, state

    def has_searched(self, state: KLState, fit: Fit) -> bool:
        return not state.needs_scouts(fit) and state.restarts(fit).finished


def _choose(rng: np.random.Generator, state: KLState, fit: Fit, batch: Batch) -> tuple[Batch, KLState]:
    """Add one run."""
    posterior, (table,), place = fit.posterior, fit.tables, len(fit.runs) + len(batch)
    moves = {step.place: step.move for step in state.steps}
    statuses = [run.status for run in fit.runs] + ["pending"] * len(batch)
    under_way = [moves.get(index) for index, status in enumerate(statuses) if status == "pending"]
    recent = [moves.get(index) for index, status in enumerate(statuses) if status != "cancelled"]

    best, width, radii = int(table.ids[fit.best]), fit.problem.layout.width, state.radii(fit)

    def take(step: Descent, move: Move, row: int) -> tuple[Batch, KLState]:
        record = Step(place, move, int(table.ids[row]), step.length, step.reduction / (1.0 + fit.misfits[0][row]))
        return batch.plus(table.signature, step.theta, move.value, step.reduction), state.after(record)

    def shape(particles: np.ndarray, move: Move) -> tuple[Batch, KLState]:
        record = Step(place, move, best if move == Move.SHAPE else None)
        return with_best_gain(batch, fit, particles, move.value, rng), state.after(record)

    def scout() -> tuple[Batch, KLState]:
        added = filling_a_gap(batch, table, Move.SCOUT.value, rng, settings.SCOUT_DRAWS, settings.CROWDED)
        return added, state.after(Step(place, Move.SCOUT))

    # Down an exponential, each step gains only a factor of e.
    blown_up = fit.best_misfit > settings.BLOWN_UP * (1.0 + fit.observation.data**2).sum()
    if blown_up and state.needs_scouts(fit, len(batch)):
        return scout()
    if Move.DESCENT not in under_way:
        step = descend(fit, fit.likelihood, fit.best, radii.get(best, first_radius(fit)))
        if step.reduction > settings.DESCEND * width:
            return take(step, Move.DESCENT, fit.best)

    competitors = [mode for mode, known in zip(fit.modes[1:], posterior.confirmed[1:], strict=True) if not known]
    if competitors and posterior.confirmed[0] and recent[-2:] != [Move.COMPETITOR] * 2:
        mode = min(competitors, key=lambda mode: mode.cost)
        untested = batch.fantasized(fit).moments(mode.theta[None], full=False)[1][0] @ posterior.weights
        if untested > posterior.tolerance and table.feasibility(Query.fine(mode.theta[None]))[0] > 0.5:
            return batch.plus(table.signature, mode.theta, Move.COMPETITOR.value), state.after(
                Step(place, Move.COMPETITOR)
            )
        return shape(posterior.around(mode, posterior.size, rng), Move.COMPETITOR)

    slowness = 0.0 if batch.resolves(fit) else _slowness(fit, recent)
    streak = _restarts_in_a_row(fit, batch, slowness)
    if streak and not set(recent[-streak:]) <= {Move.RESTART, Move.SCOUT}:
        if not state.needs_scouts(fit, len(batch)):
            restart = state.restarts(fit).attempt(radii)
            state = replace(state, spent=restart.spent)
            if restart.step and restart.row is not None:
                return take(restart.step, Move.RESTART, restart.row)
        return scout()
    return shape(posterior.confined.draw(posterior.size, rng), Move.SHAPE)


def _restarts_in_a_row(fit: Fit, batch: Batch, slowness: float) -> int:
    """How many runs may look for other basins, for each that refines the known ones."""
    confirmed = fit.posterior.confirmed[0]
    if (confirmed and batch.resolves(fit)) or _explains_little(fit):
        return 3
    if slowness > 1:
        return 3 if confirmed and slowness > 2 else 1
    return int(_fits_poorly(fit))


def _slowness(fit: Fit, moves: list[Move | None]) -> float:
    """The runs that have shaped the posterior since the last descent without resolving it, over the usual number.

    Unknown noise absorbs the misfit of a false basin, which then gives itself away by being hard to resolve.
    """
    if fit.prior.target.fixed_observation:
        return 0.0
    since = list(takewhile(lambda move: move != Move.DESCENT, reversed(moves)))
    return since.count(Move.SHAPE) / (settings.SLOW * fit.problem.layout.width)


def _fits_poorly(fit: Fit) -> bool:
    n_data = len(fit.observation.data)
    return min(fit.best_misfit, fit.mode_misfit) > n_data + 6.0 * np.sqrt(2.0 * n_data)


def _explains_little(fit: Fit) -> bool:
    """Whether unknown noise has absorbed much of the data's own shape."""
    if fit.prior.target.fixed_observation:
        return False
    data, (table,), best = fit.observation.data, fit.tables, [fit.best]
    misses = fit.observation.residuals(table.outputs[best], table.inputs.theta[best])[0]
    # A few series are often interleaved.
    pattern = max(misses[lag:] @ misses[:-lag] for lag in (1, 2, 3)) * np.sqrt(len(data)) > 2.5 * (misses @ misses)
    return bool(pattern and misses @ misses > settings.UNEXPLAINED * len(data) * data.var())
