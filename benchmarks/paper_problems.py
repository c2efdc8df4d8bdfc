"""The test problems of Damblin et al. (2018), and their posteriors by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

import pymc_adaptcal as ac


def wave(x, tau):
    """The 2-D code, for sites (n, 1) and parameters (S, 1)."""
    return np.square(6 * x.T - 2) * np.sin(tau * x.T - 4)


def g_function(x, tau):
    """Sobol's g-function, the 6-D code, for sites (n, 3) and parameters (S, 3)."""
    tau = tau[:, None, :]
    return ((np.abs(4 * x - 2) + tau) / (1 + tau)).prod(axis=2)


@dataclass(frozen=True, eq=False)
class Problem:
    """A code with a uniform prior on a cube, and one set of field data simulated at `truth`."""

    code: Callable
    sites: np.ndarray
    low: float
    high: float
    noise: float
    truth: np.ndarray
    seed: int

    @cached_property
    def data(self):
        errors = np.random.default_rng([self.seed, 1]).normal(0, self.noise, len(self.sites))
        return self.code(self.sites, self.truth[None])[0] + errors

    @cached_property
    def model(self):
        with pm.Model() as model:
            tau = pm.Uniform("tau", self.low, self.high, shape=self.truth.shape)
            y = ac.Simulator("y", self.simulate, params=[tau], x=self.sites, pointwise=True)
            pm.Normal("z", y, self.noise, observed=self.data)
        return model

    def simulate(self, site, tau):
        return self.code(np.reshape(site, (1, -1)), tau[None]).item()

    def residuals(self, tau):
        return (self.data - self.code(self.sites, tau)) / self.noise

    def quadrature(self, size):
        """About 3·size nodes on the prior's cube, and their log weights.

        One parameter gets an even grid. Three get a Sobol sample of the cube, and two of Gaussians around
        the best fit: one to cover the actual posterior, and a wider one for a surrogate that is a little off.
        """
        p, width = len(self.truth), self.high - self.low
        if p == 1:
            return self.low + width * (np.arange(3 * size)[:, None] + 0.5) / (3 * size), np.zeros(3 * size)
        fit = optimize.least_squares(lambda t: self.residuals(t[None])[0], self.truth, bounds=(self.low, self.high))
        cov = np.linalg.inv(fit.jac.T @ fit.jac)
        covs = [2 * cov, 4 * cov + (0.08 * width) ** 2 * np.eye(p)]
        nodes = np.vstack(
            [self.low + width * stats.qmc.Sobol(p, seed=0).random(size)]
            + [stats.qmc.MultivariateNormalQMC(fit.x, c, seed=1).random(size) for c in covs]
        )
        nodes = nodes[((nodes > self.low) & (nodes < self.high)).all(axis=1)]
        return nodes, -np.log(width**-p + sum(stats.multivariate_normal.pdf(nodes, fit.x, c) for c in covs))

    def posteriors(self, emulator, size):
        """Quadrature nodes, and the log mass that the APD and the SPD give to each."""
        nodes, log_weights = self.quadrature(size)
        actual = -0.5 * np.square(self.residuals(nodes)).sum(axis=1)
        parts = np.array_split(nodes, len(nodes) // 200)
        surrogate = np.concatenate([self.surrogate_log_likelihood(emulator, part) for part in parts])
        return nodes, special.log_softmax(actual + log_weights), special.log_softmax(surrogate + log_weights)

    def marginals(self, nodes, log_mass):
        """Each parameter's density on 100 equal bins."""
        options = {"bins": 100, "range": (self.low, self.high), "weights": np.exp(log_mass), "density": True}
        return [np.histogram(column, **options)[0].tolist() for column in nodes.T]

    def surrogate_log_likelihood(self, emulator, tau):
        mean, cov = emulator.predict({"tau": tau}, full_cov=True)
        cov = cov + self.noise**2 * np.eye(len(self.data))
        residuals = self.data - mean
        solved = np.linalg.solve(cov, residuals[:, :, None])[:, :, 0]
        return -0.5 * ((residuals * solved).sum(axis=1) + np.linalg.slogdet(cov).logabsdet)


def divergence(actual, surrogate):
    """KL(APD‖SPD) from the log masses of `Problem.posteriors`."""
    return float(np.exp(actual) @ (actual - surrogate))


def two_dimensional(sites, seed):
    """Data set number `seed`, at a random τ. Number 0 is the one in the paper's pictures."""
    truth = np.random.default_rng([seed, 0]).uniform(5, 15, 1) if seed else np.array([12.0])
    return Problem(wave, np.array(sites)[:, None], 5.0, 15.0, 0.3, truth, seed)


def six_dimensional(seed):
    """Likewise. The 60 sites are the maximin one among a thousand Latin hypercubes."""
    truth = np.random.default_rng([seed, 0]).random(3) if seed else np.array([0.55, 0.55, 0.1])
    sampler = stats.qmc.LatinHypercube(3, seed=0)
    sites = max((sampler.random(60) for _ in range(1000)), key=stats.qmc.geometric_discrepancy)
    return Problem(g_function, sites, 0.0, 1.0, 0.05, truth, seed)
