"""The mode finder: where it starts, and how it sees a likelihood that is not Gaussian.

Every climb is Gauss–Newton on an `Observation`. If that only stands in for the likelihood near one mode, further climbs
observe anew after each of their steps. That is reweighted least squares, which ends at a mode of the real density.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.ranking import Ranking, WarmStart
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.posterior.copula import CopulaTarget
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.members import Alternative, find_alternatives
from pymc_adaptcal.posterior.modes import (
    Mode,
    are_joined,
    climb,
    distinct_modes,
    is_large,
    modes_at,
    topographical_minima,
)
from pymc_adaptcal.posterior.target import Observation, ZeroLikelihood


class Found(NamedTuple):
    """The likelihood as it is at the main mode, the modes that matter with that one first, and the members' others."""

    likelihood: Likelihood
    modes: list[Mode]
    alternatives: list[Alternative]


def find_modes(problem: Problem, tables: Sequence[Table], ranking: Ranking, suite: Suite, warm: WarmStart) -> Found:
    prior = problem.prior
    likelihood = surrogate_likelihood(suite, ranking.observation)
    near = _near_runs(problem, tables, ranking, warm, is_large(prior, likelihood))
    wide = _over_the_prior(problem, likelihood)
    # A climb from a run that has its own misfit counts the emulator's error as misfit, and so stays near that run.
    cautious = float(problem.runs_have_misfits and not is_large(prior, likelihood))
    modes = distinct_modes(
        prior, likelihood, np.vstack([near, wide]), np.repeat([cautious, 0.0], [len(near), len(wide)])
    )
    if isinstance(target := prior.target, CopulaTarget):
        return _of_members(problem, target, likelihood, modes[0])
    likelihood, modes = _observed_at_the_first(problem, likelihood, modes)
    if likelihood.observation.stands_in:
        n_ok = sum(len(table.ok) for table in tables)
        rng = np.random.default_rng([problem.seed, n_ok, 5])
        likelihood, modes = _with_real_modes(problem, likelihood, modes, warm, max(n_ok - warm.n_ok, 1), rng)
    least = modes[0].log_mass - settings.NEGLIGIBLE_MODE / 2
    return Found(likelihood, [mode for mode in modes if mode.log_mass >= least], [])


def _near_runs(problem: Problem, tables: Sequence[Table], ranking: Ranking, warm: WarmStart, large: bool) -> Array:
    """Points at the runs that have no better one nearby."""
    prior = problem.prior
    if problem.runs_have_points:
        costs = ranking.misfits + ranking.penalties
        rows = topographical_minima(prior.scale(tables[0].inputs.theta), costs, problem.radius / (1 if large else 2))
        if large:  # From a far worse run, a climb only crawls to the main mode. Restarts look into those.
            rows = rows[costs[rows] <= costs.min() + settings.REMOTE * problem.layout.width]
        return ranking.points[rows[: settings.CLIMBS]]
    starts = [np.array([prior.center] if warm.point is None else [warm.point, prior.center])]
    if not problem.layout.has_members:
        for table, columns, excess in zip(tables, problem.layout.columns, ranking.excess, strict=True):
            rows = topographical_minima(table.domain.scale(table.inputs.theta), excess, problem.radius / 2)
            marginal = problem.marginal(np.arange(columns.start, columns.stop))
            starts.append(marginal.locate(table.inputs.theta[rows[: settings.CLIMBS - 1]]))
    return np.vstack(starts)


def _over_the_prior(problem: Problem, likelihood: Likelihood) -> Array:
    """The prior draws that have no better one nearby. In many dimensions, none comes near a mode."""
    prior = problem.prior
    if is_large(prior, likelihood):
        return prior.points[:0]
    count = 512 if problem.layout.single_call else 1024
    costs = likelihood.misfit(prior.theta[:count]) - 2.0 * prior.log_density[:count]
    rows = topographical_minima(prior.scale(prior.theta[:count]), costs, problem.radius / 2)
    return prior.points[rows[: settings.CLIMBS]]


def _observed_at_the_first(
    problem: Problem, likelihood: Likelihood, modes: list[Mode]
) -> tuple[Likelihood, list[Mode]]:
    """With the nuisance parameters, such as the noise, as they are at the main mode."""
    if problem.prior.target.fixed_observation:
        return likelihood, modes
    likelihood = surrogate_likelihood(likelihood.suite, problem.observe_emulators(modes[0].point, likelihood.suite))
    return likelihood, modes_at(problem.prior, likelihood, np.array([mode.point for mode in modes]))


def _of_members(problem: Problem, target: CopulaTarget, likelihood: Likelihood, mode: Mode) -> Found:
    """One joint mode, in which each member is where it is likeliest."""
    likelihood, (mode,) = _observed_at_the_first(problem, likelihood, [mode])
    alternatives = find_alternatives(target, likelihood, mode)
    if better := [other for other in alternatives if other.log_odds > settings.VALLEY / 2]:
        scores = target.scores(mode.point)
        for other in sorted(better, key=lambda other: other.log_odds):
            scores[other.columns] = other.scores
        modes = distinct_modes(problem.prior, likelihood, target.with_scores(mode.point, scores)[None], np.zeros(1))
        likelihood, (mode,) = _observed_at_the_first(problem, likelihood, modes)
        alternatives = find_alternatives(target, likelihood, mode)
    return Found(likelihood, [mode], alternatives)


def _with_real_modes(
    problem: Problem, main: Likelihood, modes: list[Mode], warm: WarmStart, n_new: int, rng: np.random.Generator
) -> tuple[Likelihood, list[Mode]]:
    """Add the modes that the `main` stand-in hides. Each has its `own` likelihood, and a cost on the main one's scale.

    Climbs go on from those of the last step. New ones begin at prior draws and at the neighbours of the known modes'
    discrete values, a few for each new run, so that their number adds up over a design.
    """
    prior = problem.prior
    target = problem.prior.target
    if len(prior.spread) + len(main.observation.nuisance) > settings.MAX_REAL_DIMENSIONS:
        return main, modes
    found = list(modes)

    def explore(point: Array, nuisance: Array) -> None:
        mode = _settled(problem, main, point, nuisance)
        if mode and mode.log_mass > max(known.log_mass for known in found) - settings.NEGLIGIBLE_MODE / 2:
            found.extend([] if any(_is_same(problem, main, mode, known) for known in found) else [mode])

    for saved in warm.other_modes:
        explore(*map(np.array, saved))
    count = min(n_new, settings.MAX_REAL_CLIMBS)
    for point in prior.points[rng.integers(len(prior.points), size=count)]:
        nuisance = main.observation.nuisance
        explore(point, target.scattered(point, nuisance, rng) if rng.random() < 0.5 else nuisance)
    tried = {_observation(mode, main).discrete for mode in found}
    for _ in range(settings.NEIGHBOURS * count):
        fresh = (
            (mode.point, nuisance, discrete)
            for mode in sorted(found, key=lambda mode: rng.gumbel() - mode.log_mass)
            for nuisance, discrete in target.neighbours(mode.point, _observation(mode, main).nuisance, rng)
            if discrete not in tried
        )
        if not (start := next(fresh, None)):
            break
        tried.add(start[2])
        explore(*start[:2])
    others = sorted(found[len(modes) :], key=lambda mode: -mode.log_mass)[: settings.MAX_REAL_MODES]
    if not others or others[0].log_mass < modes[0].log_mass + settings.VALLEY / 2:
        return main, [*modes, *others]
    # A clearly better mode becomes the main one, and the costs go on its scale.
    best = others[0].own or main
    shift = 2.0 * (best.observation.log_weight - main.observation.log_weight)
    reordered = [replace(others[0], own=None), *(replace(mode, own=main) for mode in modes), *others[1:]]
    return best, [replace(mode, cost=mode.cost + shift) for mode in reordered]


def _settled(problem: Problem, main: Likelihood, point: Array, nuisance: Array) -> Mode | None:
    """The mode that reweighted least squares reaches, unless the likelihood is zero on the way."""
    prior = problem.prior
    suite = main.suite
    for _ in range(settings.REWEIGHTINGS):
        try:
            observation = replace(problem, nuisance=nuisance).observe_emulators(point, suite)
        except ZeroLikelihood:
            return None
        own = surrogate_likelihood(suite, observation)
        log_prior, theta = prior.evaluate(point[None])
        before = (own.residuals(theta) ** 2).sum() - 2.0 * log_prior[0]
        (point,), (after,) = climb(prior, own, point[None], np.zeros(1))
        nuisance = observation.nuisance
        if before - after < settings.SETTLED:
            break
    (mode,) = modes_at(prior, own, point[None])
    cost = mode.cost - 2.0 * (observation.log_weight - main.observation.log_weight)
    return replace(mode, cost=cost, own=own) if np.isfinite(cost) else None


def _is_same(problem: Problem, main: Likelihood, first: Mode, second: Mode) -> bool:
    """Whether two modes have the same discrete values, and the real density has no valley between them."""
    prior = problem.prior
    size = len(first.point)
    if _observation(first, main).discrete != _observation(second, main).discrete:
        return False

    def cost(vectors: Array, rows: Array) -> Array:
        log_prior, theta = prior.evaluate(vectors[:, :size])
        pairs = zip(vectors, main.suite.expand(main.suite.mean(theta)), strict=True)
        return -2.0 * (log_prior + [prior.target.log_likelihood(v[:size], y, v[size:]) for v, y in pairs])

    ends = (np.r_[mode.point, _observation(mode, main).nuisance][None] for mode in (first, second))
    return bool(are_joined(cost, *ends)[0])


def _observation(mode: Mode, main: Likelihood) -> Observation:
    return (mode.own or main).observation
