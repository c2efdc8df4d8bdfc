"""The default policy where a run has a misfit of its own: find the basins, then shape the posterior in them."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.descent import Restarts, descend, worthwhile
from pymc_adaptcal.design.gain import with_best_gain
from pymc_adaptcal.design.policy import Batch, Policy
from pymc_adaptcal.emulator import Hyperparameters
from pymc_adaptcal.spec.query import Query


class Move(StrEnum):
    """What a run is for. The value is shown as its `source`."""

    DESCENT = "descent"
    COMPETITOR = "rival"
    RESTART = "restart"
    EXPLORE = "stray"
    SHAPE = "kl"


@dataclass(frozen=True)
class KLState:
    """`moves` holds, for each run that this policy chose, its place among all runs, its `Move`, and for a restart the
    id of the run that it left from. `spent` are the ids of runs from which no restart can gain."""

    moves: list[list] = field(default_factory=list)
    spent: list[int] = field(default_factory=list)
    hyperparameters: Hyperparameters | None = None
    """Those of the restarts' own emulator."""

    def after(self, place: int, move: Move, parent: int | None = None) -> "KLState":
        return replace(self, moves=[*self.moves, [place, move, parent]])

    def restarts(self, fit: Fit) -> Restarts:
        return Restarts(fit, {place: parent for place, move, parent in self.moves if move == Move.RESTART}, self.spent)


class KL(Policy):
    State = KLState

    def propose(self, rng: np.random.Generator, state: KLState, fit: Fit, batch: Batch) -> tuple[Batch, KLState]:
        while batch.open(fit.problem.layout.signatures):
            batch, state = _choose(rng, state, fit, batch)
        return batch, state

    def has_searched(self, state: KLState, fit: Fit) -> bool:
        return state.restarts(fit).finished


def _choose(rng: np.random.Generator, state: KLState, fit: Fit, batch: Batch) -> tuple[Batch, KLState]:
    """Add one run."""
    posterior, (table,), place = fit.posterior, fit.tables, len(fit.runs) + len(batch)
    moves = {index: move for index, move, _ in state.moves}
    statuses = [run.status for run in fit.runs] + ["pending"] * len(batch)
    under_way = [moves.get(index) for index, status in enumerate(statuses) if status == "pending"]
    recent = [moves.get(index) for index, status in enumerate(statuses) if status != "cancelled"]

    def at(
        theta: np.ndarray, move: Move, criterion: float = np.nan, parent: int | None = None
    ) -> tuple[Batch, KLState]:
        return batch.plus(table.signature, theta, move.value, criterion), state.after(place, move, parent)

    def shape(particles: np.ndarray, move: Move) -> tuple[Batch, KLState]:
        return with_best_gain(batch, fit, particles, move.value, rng), state.after(place, move)

    stalled = table.ids[fit.best] not in [run.id for run in fit.runs[-2:]]
    if Move.DESCENT not in under_way and not (stalled and recent[-2:] == [Move.DESCENT] * 2):
        step = descend(fit, fit.likelihood, fit.best, settings.TRUST_RADIUS * fit.problem.radius)
        if worthwhile(fit, step):
            return at(step.theta, Move.DESCENT, step.predicted_reduction)

    competitors = [mode for mode, known in zip(fit.modes[1:], posterior.confirmed[1:], strict=True) if not known]
    if competitors and posterior.confirmed[0] and recent[-2:] != [Move.COMPETITOR] * 2:
        mode = min(competitors, key=lambda mode: mode.cost)
        untested = batch.fantasized(fit).moments(mode.theta[None], full=False)[1][0] @ posterior.weights
        if untested > posterior.tolerance and table.feasibility(Query.fine(mode.theta[None]))[0] > 0.5:
            return at(mode.theta, Move.COMPETITOR)
        return shape(posterior.around(mode, posterior.size, rng), Move.COMPETITOR)

    streak = _restarts_in_a_row(fit)
    if streak and recent[-streak:] != [Move.RESTART] * streak:
        restart = state.restarts(fit).attempt(state.hyperparameters)
        state = replace(state, spent=restart.spent, hyperparameters=restart.hyperparameters)
        if restart.step:
            return at(restart.step.theta, Move.RESTART, restart.step.predicted_reduction, restart.parent)
        if fit.stray_mass > settings.STRAY_TO_EXPLORE and recent[-1] != Move.EXPLORE and streak > 1:
            return shape(posterior.whole.draw(posterior.size, rng), Move.EXPLORE)
    return shape(posterior.confined.draw(posterior.size, rng), Move.SHAPE)


def _restarts_in_a_row(fit: Fit) -> int:
    """How many runs may look for other basins, for each that refines the known ones."""
    confirmed, n_data = fit.posterior.confirmed[0], len(fit.observation.data)
    if confirmed and fit.kl_estimate < settings.RESOLVED:
        return 3
    if not fit.prior.target.fixed_observation and fit.n_ok > 10 * fit.problem.layout.width:
        # Unknown noise absorbs the misfit of a false basin, and only its slowness to resolve gives it away.
        return 3 if confirmed else 1
    return int(confirmed and fit.best_misfit > n_data + 6.0 * np.sqrt(2.0 * n_data))
