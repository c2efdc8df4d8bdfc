"""What is left to learn of the posterior, and how much of it one more run would teach.

Averaged over the simulators that the emulators find plausible, KL(true posterior ‖ surrogate posterior) is
the mutual information between θ and the simulators, given the data and the runs.
"""

from functools import cached_property

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.spec.query import Query


class Information:
    """Information measures over equal-weight particles `theta` of the surrogate posterior.

    `suite` may hold fantasies that the likelihood's own does not. A `simulator` is its place in the suite.
    """

    def __init__(self, likelihood: Likelihood, theta: Array, suite: Suite | None = None) -> None:
        self.likelihood = likelihood
        self.theta = theta
        self.blocks = (suite or likelihood.suite).blocks
        self.errors = [block.errors(theta) for block in self.blocks]
        self.extra = likelihood.extra_noise(theta)

    @cached_property
    def _pull(self) -> tuple[Array, Array]:
        """At each particle, the residuals' inverse covariance, and the log likelihood's slope in the errors.

        The particles were drawn before any fantasy, so the data pull on them as they did then.
        """
        residuals, relative = self.likelihood.moments(self.theta)
        inverse = self.likelihood.inverse(relative, self.extra)
        return inverse, self.likelihood.score(self.likelihood.times(residuals[:, None], inverse)[:, 0])

    def screen(self, simulator: int, candidates: Query) -> Array:
        """The gain of each candidate to first order in the emulator's error, at a small part of the cost."""
        block = self.blocks[simulator]
        shifts, variance = self.errors[simulator].weighted(self._pull[1][..., block.calls], candidates)
        return 0.5 * shifts.var(axis=0).sum(axis=0) / (variance + block.emulator.nugget)

    def gain(self, simulator: int, candidates: Query) -> Array:
        """The expected fall in KL divergence from each candidate run, in nats: what its output says about θ.

        With mₛ and sₛ² the output's mean and variance given the data and particle s, that is about
        ½·log(Var mₛ + E sₛ²) − ½·E log sₛ², summed over the components.
        See docs/explanation/method.md, "KL gain".
        """
        inverse, score = self._pull
        block = self.blocks[simulator]
        cross, variance = self.errors[simulator].with_runs(candidates)
        variance = variance + block.emulator.nugget
        gain = np.zeros(len(candidates))
        shifts = (score[..., block.calls] @ cross).swapaxes(0, 1)
        for shift, explained in zip(shifts, self.likelihood.explained(inverse, cross, block.calls), strict=True):
            left = np.maximum(1.0 - explained / variance, 1e-12)
            gain += np.log(shift.var(axis=0) / variance + left.mean(axis=0)) - np.log(left).mean(axis=0)
        return 0.5 * gain

    def remaining(self, rng: np.random.Generator) -> float:
        """The mutual information itself, in nats.

        It is the mean of w·log w, where w is the weight that a plausible simulator gives a particle. So it is at most
        the logarithm of the particles' number, and so is the part for each scatter.
        """
        return self._of_means(rng) + float(self.likelihood.scatter_errors(self.theta, rng).sum())

    def worst_error(self, scores: Array, rng: np.random.Generator) -> float:
        """The root mean square error of the posterior mean, in the direction where that is most standard deviations.

        `scores` (S, d) are the particles, whitened. If the emulators' error shifts their mean with the covariance C,
        that is the root of C's largest eigenvalue. The direction is picked on half of the paths and the error
        measured on the others, since the largest eigenvalue of a few paths is too large.
        """
        weights = np.exp(np.vstack([self._reweighted(rng) for _ in range(4)]))
        halves = np.split((weights - 1.0) @ scores / len(scores), 2)
        directions = [np.linalg.svd(half, full_matrices=False).Vh[0] for half in halves]
        return float(np.sqrt(np.mean(np.square([halves[0] @ directions[1], halves[1] @ directions[0]]))))

    def _of_means(self, rng: np.random.Generator) -> float:
        log_weights = self._reweighted(rng)
        return max(float((np.exp(log_weights) * log_weights).mean()), 0.0)

    def _reweighted(self, rng: np.random.Generator) -> Array:
        """For simulators drawn given the data, the log ratio (paths, S) of their posterior to the surrogate one."""
        likelihood = self.likelihood
        theta = self.theta
        residuals = likelihood.residuals(theta)
        count = settings.PATHS * likelihood.n_errors
        paths = np.concatenate([errors.paths(count, rng) for errors in self.errors], axis=2)
        paths = paths.reshape(settings.PATHS, -1, *paths.shape[1:])
        # Matheron's rule conditions each path on the data, as seen from a particle of its own.
        owners = rng.integers(len(theta), size=settings.PATHS)
        innovation = residuals[owners] - likelihood.push(paths[np.arange(settings.PATHS), :, owners])
        noise = rng.standard_normal(innovation.shape)
        roots = None if self.extra is None else np.linalg.cholesky(self.extra + np.eye(len(likelihood.data)))
        innovation -= noise if roots is None else (roots[owners] @ noise[..., None])[..., 0]
        extra = None if self.extra is None else self.extra[owners]
        score = likelihood.score(likelihood.solve(theta[owners], innovation[:, None], extra)[:, 0])
        for block, errors in zip(self.blocks, self.errors, strict=True):
            paths[..., block.calls] += errors.among(owners, score[..., block.calls])

        misses = residuals - likelihood.push(paths.swapaxes(1, 2))
        volumes = 0.0
        if roots is not None:
            misses = np.linalg.solve(roots, misses.transpose(1, 2, 0)).transpose(2, 0, 1)
            volumes = np.log(np.einsum("skk->sk", roots)).sum(axis=1)
        log_weights = -0.5 * (misses**2).sum(axis=2) - volumes - likelihood.log_density(theta)[0]
        log_weights -= log_weights.max(axis=1, keepdims=True)
        return log_weights - np.log(np.exp(log_weights).mean(axis=1, keepdims=True))
