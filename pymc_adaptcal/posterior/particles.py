"""Weighted particles from an unnormalised density, by sequential Monte Carlo (SMC) from a mixture."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_MAX_STAGES = 40
_MOVED_AT_ONCE = 10
"""In many dimensions, every other Metropolis step moves only so many coordinates."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student t densities with `means` (K, d), triangular scale `factors` (K, d, d) and `weights`."""

    means: Array
    factors: Array
    weights: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        which = resample(np.log(self.weights), n, rng)
        steps = np.einsum("sij,sj->si", self.factors[which], rng.standard_normal((n, self.means.shape[1])))
        nu = settings.PROPOSAL_DEGREES
        return self.means[which] + steps / np.sqrt(rng.chisquare(nu, (n, 1)) / nu)

    def log_terms(self, points: Array) -> Array:
        """Each component's weighted log density, (K, S)."""
        d = self.means.shape[1]
        squares = (((points - self.means[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)) ** 2).sum(2)
        nu = settings.PROPOSAL_DEGREES
        constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        levels = np.log(self.weights) - np.log(np.einsum("kdd->kd", self.factors)).sum(axis=1) + constant
        return levels[:, None] - (nu + d) / 2 * np.log1p(squares / nu)

    def log_density(self, points: Array) -> Array:
        terms = self.log_terms(points)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))


def log_sum(log_weights: Array) -> float:
    return float(np.logaddexp.reduce(log_weights, initial=-np.inf))


def effective_size(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(log_weights: Array, n: int, rng: np.random.Generator) -> Array:
    """n indices by systematic resampling, in random order."""
    edges = np.cumsum(np.exp(log_weights - log_weights.max()))
    return rng.permutation(np.searchsorted(edges, (rng.random() + np.arange(n)) / n * edges[-1]))


def temper(
    log_target: Callable[[Array], Array],
    log_base: Callable[[Array], Array],
    points: Array,
    values: Array,
    moves: int,
    rng: np.random.Generator,
    enough: float | None = None,
) -> tuple[Array, Array]:
    """Particles and log weights whose sum estimates the target's integral.

    `points` are draws from the density `log_base`, and `values` their log target densities. They pass through the
    densities base^(1 − β)·target^β as β rises to 1. If the effective share of them is `enough` from the start, this
    is plain importance sampling.
    """
    n = len(points)
    beta = 0.0
    log_mass = 0.0
    logs = np.column_stack([log_base(points), values])

    def both(trials: Array) -> Array:
        return np.column_stack([log_base(trials), log_target(trials)])

    for stage in range(_MAX_STAGES):
        ratios = logs[:, 1] - logs[:, 0]
        step = 1.0 - beta
        share = settings.STAGE_PARTICLES if stage else enough or settings.ENOUGH_PARTICLES
        if effective_size(step * ratios) >= share * n or stage == _MAX_STAGES - 1:
            break
        while effective_size(step * ratios) < settings.STAGE_PARTICLES * np.isfinite(ratios).sum():
            step *= 0.7
        beta += step
        log_mass += log_sum(step * ratios) - np.log(n)
        kept = resample(step * ratios, n, rng)
        points, logs = metropolis(both, np.array([1.0 - beta, beta]), points[kept], logs[kept], moves, rng)
    return points, log_mass + step * ratios - np.log(n)


def metropolis(
    log_factors: Callable[[Array], Array],
    powers: Array,
    points: Array,
    logs: Array,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The points and their `logs` after some steps of differential-evolution Metropolis (ter Braak, 2006).

    The density is a product of F factors to these `powers`. `logs` (S, F) are what `log_factors` gives at the points.
    """
    for _ in range(moves):
        trials = points + _differences(points, rng)
        trial_logs = log_factors(trials)
        accepted = -rng.exponential(size=len(points)) < (trial_logs - logs) @ powers
        points = np.where(accepted[:, None], trials, points)
        logs = np.where(accepted[:, None], trial_logs, logs)
    return points, logs


def _differences(points: Array, rng: np.random.Generator) -> Array:
    """Steps along the gaps between particles. The short ones follow curved ridges, and the whole ones swap modes."""
    n, d = points.shape
    moved = np.ones(d, bool)
    if d > settings.MAX_SMC_DIMENSIONS and rng.random() < 0.5:
        moved = rng.permutation(d) < _MOVED_AT_ONCE
    usual = 2.38 / np.sqrt(2 * moved.sum())
    sizes = np.array([usual, usual, 0.4 * usual, 0.4 * usual, 0.1 * usual, 1.0])[rng.integers(6, size=(n, 1))]
    return moved * sizes * (points[rng.permutation(n)] - points[rng.permutation(n)])
