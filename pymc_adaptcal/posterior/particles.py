"""Weighted particles from an unnormalised density, by sequential Monte Carlo from a mixture."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pymc_adaptcal.arrays import Array

_DEGREES = 6.0
_ENOUGH = 0.2
"""The effective share of the particles at which no tempering is needed."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student t densities with `means` (K, d), triangular scale `factors` (K, d, d) and `weights`."""

    means: Array
    factors: Array
    weights: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        which = resample(np.log(self.weights), n, rng)
        steps = np.einsum("sij,sj->si", self.factors[which], rng.standard_normal((n, self.means.shape[1])))
        return self.means[which] + steps / np.sqrt(rng.chisquare(_DEGREES, (n, 1)) / _DEGREES)

    def log_terms(self, points: Array) -> Array:
        """Each component's weighted log density, (K, S)."""
        d = self.means.shape[1]
        squares = (((points - self.means[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)) ** 2).sum(2)
        constant = gammaln((_DEGREES + d) / 2) - gammaln(_DEGREES / 2) - d / 2 * np.log(_DEGREES * np.pi)
        levels = np.log(self.weights) - np.log(np.einsum("kdd->kd", self.factors)).sum(axis=1) + constant
        return levels[:, None] - (_DEGREES + d) / 2 * np.log1p(squares / _DEGREES)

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
) -> tuple[Array, Array]:
    """Particles and log weights whose sum estimates the target's integral.

    `points` are draws from the density `log_base`, and `values` their log target densities.
    """
    n = len(points)
    level = 0.0
    log_mass = 0.0
    base = log_base(points)
    for stage in range(40):
        ratios = values - base
        step = 1.0 - level
        if effective_size(step * ratios) >= (2 * _ENOUGH if stage else _ENOUGH) * n or stage == 39:
            break
        wanted = 2 * _ENOUGH * np.isfinite(ratios).sum()
        while effective_size(step * ratios) < wanted:
            step *= 0.7
        level = level + step
        log_mass = log_mass + log_sum(step * ratios) - np.log(n)
        kept = resample(step * ratios, n, rng)
        points = points[kept]
        values = values[kept]
        base = base[kept]
        for _ in range(moves):
            trials = points + _differences(points, rng)
            trial_values = log_target(trials)
            trial_base = log_base(trials)
            odds = level * (trial_values - values) + (1.0 - level) * (trial_base - base)
            take = -rng.exponential(size=n) < odds
            points[take] = trials[take]
            values[take] = trial_values[take]
            base[take] = trial_base[take]
    return points, log_mass + step * ratios - np.log(n)


def _differences(points: Array, rng: np.random.Generator) -> Array:
    """Differential-evolution steps. The short ones follow curved ridges, and the whole ones swap modes."""
    n, d = points.shape
    usual = 2.38 / np.sqrt(2 * d)
    sizes = np.array([usual, usual, 0.4 * usual, 0.4 * usual, 0.1 * usual, 1.0])[rng.integers(6, size=(n, 1))]
    return sizes * (points[rng.permutation(n)] - points[rng.permutation(n)])
