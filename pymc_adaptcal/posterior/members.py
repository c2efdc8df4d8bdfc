"""The further modes of single members. Given what they share, members are independent, so their modes multiply.

A list of the joint modes would grow as 2 to the power of the members. So it holds one, and each member's alternatives
to that are kept apart. All is in the normal scores of a `CopulaTarget`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.posterior.copula import CopulaTarget
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.posterior.laplace import Laplace
from pymc_adaptcal.posterior.least_squares import differentiate, minimize_squares
from pymc_adaptcal.posterior.modes import Mode, are_joined, topographical_minima
from pymc_adaptcal.spec.query import Query


class Alternative(NamedTuple):
    """Another mode for one member's `columns` of θ: its `scores`, their `laplace`, and its `log_odds`
    against that member's part of the main mode."""

    columns: Array
    scores: Array
    laplace: Laplace
    log_odds: float


def find_alternatives(target: CopulaTarget, likelihood: Likelihood, mode: Mode) -> list[Alternative]:
    blocks = [block for block in likelihood.suite if not block.emulator.signature.calls.shared]
    return [found for block in blocks for found in _MemberProblems(target, likelihood, mode, block).alternatives()]


def mixed(target: CopulaTarget, points: Array, others: Sequence[Alternative], rng: np.random.Generator) -> Array:
    """Draws from the main mode, with each member moved to each of its alternatives as often as the odds say."""
    scores = target.scores(points)
    # The largest of the log odds plus Gumbel noise is a draw by those odds.
    best = {int(other.columns[0]): rng.gumbel(size=len(points)) for other in others}
    for other in others:
        tickets = other.log_odds + rng.gumbel(size=len(points))
        wins = np.flatnonzero(tickets > best[int(other.columns[0])])
        best[int(other.columns[0])][wins] = tickets[wins]
        scores[wins[:, None], other.columns] = other.scores + other.laplace.draw(len(wins), rng)
    return target.with_scores(points, scores)


class _MemberProblems:
    """One simulator's members, each as a least-squares problem in its own parameters, with all else at the mode."""

    def __init__(self, target: CopulaTarget, likelihood: Likelihood, mode: Mode, block: Block) -> None:
        self.target = target
        self.emulator = block.emulator
        calls = self.emulator.signature.calls
        self.varying = (calls.index != calls.index[0]).any(axis=0)
        self.columns = block.columns.start + calls.index[:, self.varying]
        self.main = calls.query(mode.theta[None, block.columns])
        residuals, loadings, variances = (part[block.calls] for part in likelihood.by_call(mode.theta))
        self.loadings = loadings[..., block.components]
        self.variances = variances
        self.data = residuals + np.vecdot(self.loadings, self.emulator.mean(self.main)[:, None])
        scores = target.scores(mode.point)
        self.scores = scores[self.columns]
        self.prior_precision = target.precision[self.columns[:, :, None], self.columns[:, None]]
        self.prior_slope = (target.precision @ scores)[self.columns]

    def alternatives(self) -> Iterator[Alternative]:
        starts, members = self._starts()
        spread = np.ones(starts.shape[1])
        ends, _ = minimize_squares(lambda at, rows: self._objective(at, members[rows]), starts, spread)
        apart = ~are_joined(lambda at, rows: self._cost(at, members[rows]), self.scores[members], ends)
        if not apart.any():
            return
        ends = ends[apart]
        members = members[apart]
        laplaces, log_masses = self._laplace(ends, members)
        log_odds = log_masses - self._laplace(self.scores[members], members)[1]
        kept: list[int] = []
        for i in np.argsort(-log_odds):
            offsets = (laplaces[j].whiten(ends[i] - ends[j]) for j in kept if members[j] == members[i])
            if log_odds[i] > -settings.NEGLIGIBLE_MODE / 2 and all(np.linalg.norm(z) > 3.0 for z in offsets):
                kept.append(i)
                yield Alternative(self.columns[members[i]], ends[i], laplaces[i], float(log_odds[i]))

    def _starts(self) -> tuple[Array, Array]:
        """Scores, and the member that each is for. Every run is a probe of every member."""
        runs = self.target.scores_of(self.columns[0], self.emulator.inputs.theta[:, self.varying])
        draws = np.random.default_rng(0).standard_normal((settings.MEMBER_DRAWS, runs.shape[1]))
        pool = np.vstack([draws, runs[-4 * len(draws) :]])
        count = len(self.scores)
        costs = self._cost(np.tile(pool, (count, 1)), np.arange(count).repeat(len(pool))).reshape(count, -1)
        radius = 2.0 * settings.RADIUS * np.sqrt(pool.shape[1])
        rows = [topographical_minima(pool, own, radius)[: settings.MEMBER_CLIMBS] for own in costs]
        return pool[np.concatenate(rows)], np.arange(count).repeat([len(own) for own in rows])

    def _query(self, scores: Array, members: Array) -> Query:
        query = self.main[members]
        query.theta[:, self.varying] = self.target.values_of(self.columns[members], scores)
        return query

    def _objective(self, scores: Array, members: Array) -> tuple[Array, Array]:
        """The residuals, and minus twice the log prior given the other members."""
        components = self.emulator.mean(self._query(scores, members))
        steps = scores - self.scores[members]
        pulls = np.vecdot(self.prior_precision[members], steps[:, None]) + 2.0 * self.prior_slope[members]
        return self.data[members] - np.vecdot(self.loadings[members], components[:, None]), np.vecdot(steps, pulls)

    def _cost(self, scores: Array, members: Array) -> Array:
        residuals, penalty = self._objective(scores, members)
        return np.vecdot(residuals, residuals) + penalty

    def _laplace(self, scores: Array, members: Array) -> tuple[list[Laplace], Array]:
        """Laplace's approximations and the log masses, with the emulator's error added to the noise."""
        residuals, jacobian, _, curvature = differentiate(self._objective, scores, members, np.ones(scores.shape[1]))
        weights = 1.0 / (1.0 + self.emulator.variance(self._query(scores, members))[:, None] * self.variances[members])
        laplaces = list(map(Laplace.gauss_newton, jacobian, jacobian * weights[:, None], curvature))
        costs = (weights * residuals**2 - np.log(weights)).sum(axis=1) + self._objective(scores, members)[1]
        return laplaces, np.array([laplace.log_volume for laplace in laplaces]) - 0.5 * costs
