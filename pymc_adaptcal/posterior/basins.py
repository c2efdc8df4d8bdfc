"""The surrogate posterior as particles: its basins, which of them runs have confirmed, and the stray mass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.copula import CopulaTarget
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.posterior.fine_runs import has_fine_runs
from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.posterior.members import Alternative, mixed
from pymc_adaptcal.posterior.modes import Mode, derivatives_of, is_large
from pymc_adaptcal.posterior.particles import Mixture, log_sum, resample, temper
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.region import Barrier, Basin, Hop

_MEMBER_STARTS = 4
"""How many places a basin of members gives for chains to start at."""


@dataclass(frozen=True, eq=False)
class Particles:
    """Weighted particles. The weights sum to the density's integral."""

    points: Array
    log_weights: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.points[resample(self.log_weights, n, rng)]

    def moments(self) -> tuple[Array, Array]:
        weights = np.exp(self.log_weights - log_sum(self.log_weights))
        mean = weights @ self.points
        return mean, (self.points - mean).T * weights @ (self.points - mean)


class Posterior:
    """`modes[0]` is the main mode. `size` particles are drawn, and each part has its own random stream.

    `earlier` is the mean and covariance of the last step's particles, which often beat Laplace's approximation.
    `cap` bounds the barrier's limit.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        modes: list[Mode],
        alternatives: list[Alternative],
        size: int,
        seed: int,
        earlier: Any = None,
        cap: float = np.inf,
    ) -> None:
        self._earlier = earlier
        self._cap = cap
        self.prior = prior
        self.likelihood = likelihood
        self.modes = modes
        self.size = size
        self._seed = seed
        self.alternatives = alternatives
        self._shared = [mode for mode in modes if not mode.own]
        """The modes that the particles cover. They come first."""
        suite = likelihood.suite
        dimensions = len(prior.spread)
        self.tolerance = settings.CONFIRMED * min(suite.layout.width, dimensions) + 0.5 * suite.shape[1]
        """The largest error of the emulators at which a basin counts as confirmed."""
        self.gaussian = is_large(prior, likelihood)
        """Whether the particles come from the modes' Laplace approximations."""
        theta = modes[0].theta[None]
        # An error along the residual changes the log likelihood at first order, so it gets more weight.
        score = likelihood.unload(likelihood.solve(theta, likelihood.residuals(theta)[:, None])[0, 0])
        self.weights = (suite.variances * (likelihood.precision + score**2)).sum(axis=0)

    def error(self, theta: Array) -> Array:
        """About the variance that the emulators add to the log likelihood."""
        return self.likelihood.suite.moments(theta, full=False)[1] @ self.weights

    def around(self, mode: Mode, n: int, rng: np.random.Generator) -> Array:
        """Valid points from a mode's Laplace approximation."""
        points = mode.point + mode.laplace.draw(n, rng)
        if self.alternatives and isinstance(self.prior.target, CopulaTarget):
            points = mixed(self.prior.target, points, self.alternatives, rng)
        points = np.where(np.isfinite(self.prior.evaluate(points)[0])[:, None], points, mode.point)
        return self._bent(mode, points) if self.likelihood.suite.layout.single_call else points

    def _bent(self, mode: Mode, points: Array) -> Array:
        """Draws moved to where the emulator's mean fits the data as its linearisation does.

        Along the directions that the data leave free, a Gaussian soon leaves a curved posterior.
        """
        prior = self.prior
        likelihood = mode.own or self.likelihood
        residuals, jacobian = (part[0] for part in derivatives_of(prior, likelihood)(mode.point[None])[:2])
        jacobian = jacobian / prior.spread[:, None]
        weighted = likelihood.solve(mode.theta[None], jacobian[None])[0]
        gain = mode.laplace.times(weighted.T)
        goals = residuals + (points - mode.point) @ jacobian
        trials = points
        points = points.copy()
        least = np.full(len(points), np.inf)
        steps = np.zeros(points.shape)
        sizes = np.ones((len(points), 1))
        for _ in range(settings.BENDS):
            log_prior, theta = prior.evaluate(trials)
            misses = goals - likelihood.residuals(theta)
            squares = np.where(np.isfinite(log_prior), np.vecdot(misses, misses), np.inf)
            better = squares < least
            points[better] = trials[better]
            least[better] = squares[better]
            steps[better] = misses[better] @ gain
            sizes[~better] /= 2
            trials = points + sizes * steps
        return points

    @cached_property
    def errors(self) -> Array:
        """The emulator's typical error in each mode."""
        rng = self._rng(0)
        return np.array([np.median(self.error(self.prior.evaluate(self.around(m, 64, rng))[1])) for m in self.modes])

    @cached_property
    def confirmed(self) -> Array:
        """Whether the error is small in each mode. At sites that say little of θ, it may be larger."""
        confirmed = self.errors <= self.tolerance
        rng = self._rng(4)
        if not self.likelihood.diagonal:
            for row in np.flatnonzero(~confirmed & (self.errors < settings.MAX_HARMLESS * self.tolerance)):
                theta = self.prior.evaluate(self.around(self.modes[row], 48, rng))[1]
                information = Information(self.modes[row].own or self.likelihood, theta)
                confirmed[row] = information.remaining(rng) < settings.HARMLESS
        return confirmed & has_fine_runs(self.likelihood, np.array([mode.theta for mode in self.modes]))

    @cached_property
    def barrier(self) -> Barrier:
        """Around the confirmed basins, or around the main mode while there are none."""
        inside = self.errors[self.confirmed].max() if self.confirmed.any() else self.errors[0]
        # In many dimensions there is so much room where the error is larger that chains would drift there.
        floor = min(self.tolerance, settings.MAX_BARRIER) if self.gaussian else self.tolerance
        return Barrier(self.weights, float(min(max(floor, settings.BARRIER * inside), self._cap)))

    @property
    def tail_error(self) -> float:
        """The error past which mass in a confirmed basin's tail is more likely the emulator's making than real."""
        if self.gaussian:
            return np.inf
        errors = [self.error(basin.theta) for basin in self.basins(confined=True) if basin.confirmed]
        edges = [max(np.quantile(own, 1.0 - settings.TAIL), settings.TAIL_RATIO * np.median(own)) for own in errors]
        return float(max(settings.MIN_TAIL, max(edges, default=np.inf)))

    @cached_property
    def whole(self) -> Particles:
        return self._laplace if self.gaussian else self._temper(confined=False)

    @cached_property
    def confined(self) -> Particles:
        return self._laplace if self.gaussian else self._temper(confined=True)

    @cached_property
    def stray_mass(self) -> float:
        """The share of the whole surrogate posterior that lies outside the confirmed basins.

        NaN if that was not measured: particles from Laplace's approximation never leave the known modes.
        """
        if not self.confirmed.any():
            return 1.0
        if self.gaussian:
            return np.nan
        points, values, penalty = self._importance_sample
        with np.errstate(divide="ignore"):
            outside = values - self._mixture.log_density(points) + np.log1p(-np.exp(penalty))
        inside = self.confirmed[self.label(self.confined.points)]
        stray = np.logaddexp(log_sum(outside) - np.log(self.size), log_sum(self.confined.log_weights[~inside]))
        return float(np.exp(stray - np.logaddexp(stray, log_sum(self.confined.log_weights[inside]))))

    @cached_property
    def reported(self) -> Particles:
        """The confirmed basins with their tails, or the whole posterior if there are none."""
        if not self.confirmed.any():
            return self.whole
        inside = self.confirmed[self.label(self.confined.points)]
        if not inside.any():
            return self.confined
        return Particles(self.confined.points[inside], self.confined.log_weights[inside])

    def label(self, points: Array) -> Array:
        """The mode that each point belongs to."""
        return self._cores.log_terms(points).argmax(axis=0) if len(self._shared) > 1 else np.zeros(len(points), int)

    def basins(self, *, confined: bool) -> list[Basin]:
        """Each mode's share of the particles. Without the barrier, what lies outside it is one more basin."""
        particles = self.confined if confined else self.whole
        rng = self._rng(3)
        labels = self.label(particles.points)
        theta = self.prior.evaluate(particles.points)[1]
        if not confined and self.confirmed.any() and not self.gaussian:
            labels[self.error(theta) > 2.0 * self.barrier.limit] = len(self.modes)
        basins = []
        total = log_sum(particles.log_weights)
        for label, confirmed in enumerate([*self.confirmed, False]):
            rows = np.flatnonzero((labels == label) & np.isfinite(particles.log_weights))
            if len(rows):
                kept = rows[resample(particles.log_weights[rows], min(self.size, 1000), rng)]
                mass = log_sum(particles.log_weights[rows]) - total
                basins.append(Basin(particles.points[kept], theta[kept], mass, bool(confirmed), label))
        total = log_sum(np.array([mode.log_mass for mode in self._shared]))
        for label, mode in list(enumerate(self.modes))[len(self._shared) :]:
            points = self.around(mode, min(self.size, 1000), rng)
            theta = self.prior.evaluate(points)[1]
            basins.append(Basin(points, theta, mode.log_mass - total, bool(self.confirmed[label]), label))
        return [self._for_sampler(basin) for basin in basins]

    def _for_sampler(self, basin: Basin) -> Basin:
        mode = self.modes[basin.mode if basin.mode < len(self.modes) else 0]
        if isinstance(target := self.prior.target, CopulaTarget):
            steps = mode.laplace.draw(_MEMBER_STARTS, self._rng(5))
            theta = self.prior.evaluate(mode.point + steps)[1]
            hops = [
                Hop(
                    other.columns,
                    mode.theta[other.columns],
                    target.values_of(other.columns, other.scores),
                    other.log_odds,
                )
                for other in self.alternatives
            ]
            return replace(basin, points=target.locate(theta), theta=theta, starts_only=True, hops=hops)
        if (observation := (mode.own or self.likelihood).observation).stands_in:
            basin = replace(basin, nuisance=observation.nuisance)
        return replace(basin, laplace=mode.laplace) if self.gaussian else basin

    @cached_property
    def _laplace(self) -> Particles:
        rng = self._rng(1)
        levels = np.array([mode.log_mass for mode in self._shared]) - np.log(self.size)
        points = np.vstack([self.around(mode, self.size, rng) for mode in self._shared])
        return Particles(points, levels.repeat(self.size))

    @cached_property
    def _cores(self) -> Mixture:
        means = np.array([mode.point for mode in self._shared])
        factors = np.array([mode.laplace.factor for mode in self._shared])
        return Mixture(means, factors, np.full(len(means), 1.0 / len(means)))

    @cached_property
    def _mixture(self) -> Mixture:
        """The modes, their surroundings and the prior."""
        cores = self._cores
        shares = settings.PROPOSAL
        of_modes = np.where(self.confirmed[: len(self._shared)], 1.0, settings.UNCONFIRMED_WEIGHT)
        of_modes /= of_modes.sum()
        means = [*cores.means, *cores.means, self.prior.center]
        factors = [*cores.factors, *(settings.SURROUNDINGS * cores.factors), np.diag(self.prior.spread)]
        weights = [*(shares["modes"] * of_modes), *(shares["surroundings"] * of_modes), shares["prior"]]
        if self._earlier:
            mean, covariance = map(np.array, self._earlier)
            means.append(mean)
            factors.append(np.linalg.cholesky(covariance + 1e-4 * cores.factors[0] @ cores.factors[0].T))
            weights.append(shares["last step"])
        return Mixture(np.array(means), np.array(factors), np.array(weights) / sum(weights))

    @cached_property
    def _importance_sample(self) -> tuple[Array, Array, Array]:
        points = self._mixture.draw(self.size, self._rng(1))
        points[0] = self.modes[0].point  # So that one is valid, however little the prior allows.
        return points, *self._log_density(points)

    def _log_density(self, points: Array) -> tuple[Array, Array]:
        """The whole surrogate posterior's log density, and what the barrier adds to it."""
        log_prior, theta = self.prior.evaluate(points)
        values, variances = self.likelihood.log_density(theta)
        return np.nan_to_num(log_prior + values, nan=-np.inf, neginf=-np.inf), self.barrier.log_factor(variances)

    def _temper(self, *, confined: bool) -> Particles:
        def log_target(points: Array) -> Array:
            values, penalty = self._log_density(points)
            return values + penalty if confined else values

        points, values, penalty = self._importance_sample
        values = values + penalty if confined else values
        affordable = int(settings.MOVE_COST / self.likelihood.cost)
        moves = int(np.clip(affordable, 1, 2 + points.shape[1]))
        enough = settings.ENOUGH_PARTICLES if affordable else settings.ENOUGH_DEAR_PARTICLES
        return Particles(*temper(log_target, self._mixture.log_density, points, values, moves, self._rng(2), enough))

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream])
