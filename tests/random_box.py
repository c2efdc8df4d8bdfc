"""Stochastic simulators for the design alone, without PyMC: a uniform prior on a box, and known noise."""

import json
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_adaptcal.design import Planner
from pymc_adaptcal.spec.run import requested_run
from pymc_adaptcal.spec.signature import Signature
from tests.box import Box


@dataclass
class RandomBox:
    """`simulate(theta, rng)` is one realisation, and `z` the data."""

    simulate: object
    limits: list
    z: np.ndarray
    sigma: float
    stochastic: bool | str = True

    fixed_observation = True
    draw, evaluate, observe, grid = Box.draw, Box.evaluate, Box.observe, Box.grid

    def __post_init__(self):
        self.low, self.high = np.array(self.limits, float).T
        self.signature = Signature("y", {"theta": self.low.shape}, self.z.shape, stochastic=self.stochastic)

    def calibrate(self, *budgets, tol=None, seed=0):
        """The last fit. Each budget is a resumption of its own, with a new planner."""
        runs, memory = [], {}
        for budget in budgets:
            planner = Planner(self, [self.signature], seed=seed)
            while len(runs) < budget and not (tol and planner.settled(planner.assess(runs, memory), tol)):
                proposal = planner.propose(runs, memory, 1, limit=budget - len(runs), budget=budget)
                memory, runs, step = json.loads(json.dumps(proposal.memory)), list(runs), len(runs)
                for request in proposal.requests:
                    output = self.simulate(request.theta, np.random.default_rng(request.seed or [seed, len(runs)]))
                    run = requested_run(self.signature, len(runs), request, step)
                    runs.append(replace(run, status="ok", output=output))
        return planner.assess(runs, memory)


def gaussian(moments, truth, limits, sigma, seed=0, stochastic=True):
    """A simulator whose output is normal, with the mean and covariance that `moments(theta)` gives."""

    def simulate(theta, rng):
        mean, cov = moments(theta)
        return mean + np.linalg.cholesky(cov) @ rng.standard_normal(len(mean))

    rng, truth = np.random.default_rng(seed), np.array(truth, float)
    y = simulate(truth, rng) if stochastic is True else moments(truth)[0]
    box = RandomBox(simulate, limits, y + sigma * rng.standard_normal(len(y)), sigma, stochastic)
    box.moments = moments
    return box


def exact(box, grid):
    """The posterior's mean and sd for a `gaussian` simulator, by quadrature."""
    means, covs = map(np.array, zip(*map(box.moments, grid), strict=True))
    covs, misses = covs * (box.stochastic is True) + box.sigma**2 * np.eye(len(box.z)), box.z - means
    squares = (misses * np.linalg.solve(covs, misses[..., None])[..., 0]).sum(axis=1)
    mass = special.softmax(-0.5 * (squares + np.linalg.slogdet(covs)[1]))
    return mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)


def walk(steps=10, **changes):
    """A random walk with a drift. Its second parameter moves only the scatter."""
    t = np.linspace(1, 10, steps)
    options = {"truth": [1.0, 0.6], "limits": [(-1, 3), (0.1, 2)], "sigma": 0.1} | changes
    return gaussian(lambda theta: (theta[0] * t, theta[1] ** 2 * np.minimum(t, t[:, None])), **options)


def particles(fit):
    """Equal-weight draws of θ from the posterior that would be sampled."""
    return fit.prior.evaluate(fit._posterior(2000).reported.draw(2000, np.random.default_rng(0)))[1]
