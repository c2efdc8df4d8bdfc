"""Finding basins: expected improvement in a trust region, from the best run and from rivals to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.improvement import log_ei_independent
from pymc_adaptcal.design.state import RULED_OUT, State
from pymc_adaptcal.posterior.least_squares import minimize_squares
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.modes import leaders, penalized

_CAUTIONS = np.array([0.0, 0.01, 0.1, 1.0])
_FRACTIONS = np.array([1.0, 0.75, 0.5, 0.3, 0.15, 0.05])
_PATIENCE = 2
"""A restart gives up after this many runs that fail to improve on its best."""


@dataclass(frozen=True, eq=False)
class Move:
    """A candidate run, and by how much the emulator's mean says it will lower the misfit."""

    theta: Array
    promise: float


def descend(state: State, likelihood: Likelihood, row: int, radius: float) -> Move:
    """The best step from run `row`, among the minima of the cost under more and more caution."""
    prior, start = state.prior, state.points[row]
    starts = np.tile(start, (len(_CAUTIONS), 1))
    ends, _ = minimize_squares(penalized(prior, likelihood, _CAUTIONS), starts, prior.spread, tolerance=0.1)
    points = (start + _FRACTIONS[:, None, None] * (ends - start)).reshape(-1, len(start))
    log_prior, theta = prior.evaluate(points)
    mean, relative = likelihood.emulator.relative_moments(theta)
    residuals = likelihood.miss(mean, theta)
    # What the solver's own noise adds to the run's misfit cannot be won back.
    now = min(state.misfits[row], likelihood.misfit(state.theta[[row]])[0]) - likelihood.floor
    # The prior may hold a step back but not drive one: hyperparameters can raise it without moving θ.
    room = now + 2.0 * np.clip(log_prior - prior.evaluate(start[None])[0], -1e100, 0.0)
    promises = room - (residuals**2).sum(axis=1)
    variances = likelihood.covariance(relative)
    scores = log_ei_independent(variances, residuals**2, room)
    scores += 2.0 * np.log(state.chance(theta, np.empty((len(theta), 0))))
    lengths = np.linalg.norm(prior.scale(theta) - prior.scale(state.theta[row]), axis=1)
    scores[lengths > max(radius, lengths.min())] = -np.inf
    best = scores.argmax()
    return Move(theta[best], float(promises[best]) if np.isfinite(scores[best]) else 0.0)


def worthwhile(state: State, move: Move) -> bool:
    """Whether the step would leave the posterior that the best run now stands in."""
    return move.promise > 3.0 * state.signature.n_params


class Restarts:
    """Descents from good runs that lie far from every better one.

    `memory` holds `steps`, pairs of a restart's place among all runs and the id of the run that it left
    from; the ids of runs from which nothing is to be gained, as `spent`; and its emulator's `tuning`.
    """

    def __init__(self, state: State) -> None:
        self.state = state
        self.memory: dict[str, Any] = {
            "steps": [],
            "spent": [],
            "tuning": None,
            **state.memory.get("restarts", {}),
        }
        costs = {run.id: cost for run, cost in zip(state.ok, state.costs, strict=True)}
        self._setbacks = dict.fromkeys(costs, 0)
        self._closed = set(self.memory["spent"])
        for place, parent in self.memory["steps"]:
            if place < len(state.runs) and parent in costs and (run := state.runs[place]).status != "cancelled":
                self._setbacks[parent] += 1
                if run.status == "pending" or costs.get(run.id, np.inf) < costs[parent]:
                    self._closed.add(parent)

    @property
    def open(self) -> list[int]:
        """The rows of the runs that a descent may leave from, best first."""
        state = self.state
        rows = leaders(state.prior.scale(state.theta), state.costs, state.radius)[1:]
        return [
            row
            for row in rows
            if state.ok[row].id not in self._closed
            and self._setbacks[state.ok[row].id] < _PATIENCE
            and state.costs[row] < RULED_OUT
        ]

    @property
    def finished(self) -> bool:
        """Whether restarts have had a fair try, and none is under way."""
        state, rows = self.state, self.open
        under_way = rows and (state.ok[rows[0]].source == "restart" or self._setbacks[state.ok[rows[0]].id])
        tried = sum(run.source == "restart" and run.finished for run in state.runs)
        return not rows or (tried > state.signature.n_params and not under_way)

    def step(self, place: int) -> Move | None:
        """The next restart run, which will have this `place` among all runs, if one is worth making."""
        state = self.state
        for row in self.open[:3]:
            parent = state.ok[row].id
            self._closed.add(parent)
            emulator, tuning = state.focused(row, self.memory["tuning"])
            radius = state.radius / 2 ** self._setbacks[parent]
            move = descend(state, Likelihood(emulator, state.observation), row, radius)
            self.memory["tuning"] = tuning
            # Unknown noise is as large as the best fit is poor, which makes every promise look small.
            enough = worthwhile(state, move) or (
                not state.prior.target.fixed_observation and move.promise > 0.05 * state.misfits[row]
            )
            if enough and move.promise > 0.05 * (state.costs[row] - state.costs.min()):
                self.memory["steps"] = [*self.memory["steps"], [place, parent]]
                return move
            self.memory["spent"] = [*self.memory["spent"], parent]
        return None
