"""A model without PyMC, for testing the design on its own: a uniform prior on a box, and known noise."""

import json
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_adaptcal.design import Planner
from pymc_adaptcal.posterior.particles import resample
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.run import requested_run
from pymc_adaptcal.spec.signature import Signature


@dataclass
class Box:
    """`code(x, theta)` takes sites (n,) and parameters (S, p), and returns (S, n)."""

    code: object
    x: np.ndarray
    limits: list
    truth: list
    noise: float
    pointwise: bool = False
    stated: float = 1.0
    """The noise that the model states, as a share of the real one."""

    fixed_observation = True

    def __post_init__(self):
        self.low, self.high = np.array(self.limits, float).T
        errors = np.random.default_rng(0).normal(0, self.noise, len(self.x))
        self.z, self.sigma = self.code(self.x, np.array([self.truth]))[0] + errors, self.noise * self.stated
        self.signature = Signature("y", {"theta": self.low.shape}, self.x.shape, self.x, self.pointwise)

    def draw(self, n, rng):
        return rng.logistic(size=(n, len(self.low)))

    def evaluate(self, points):
        log_prior = (special.log_expit(points) + special.log_expit(-points)).sum(axis=1)
        return log_prior, self.low + (self.high - self.low) * special.expit(points)

    def observe(self, point, output, variance=None):
        return Observation(self.z / self.sigma, lambda rows: rows / self.sigma, np.full(len(self.z), self.sigma**-2))

    def log_likelihood(self, theta):
        return -0.5 * (((self.z - self.code(self.x, theta)) / self.sigma) ** 2).sum(axis=1)

    def surrogate_log_likelihood(self, emulator, theta):
        """By the dense formula, from the emulator's public predictions."""
        mean, cov = emulator.predict({"theta": theta}, full_cov=True)
        cov, misses = cov + self.sigma**2 * np.eye(len(self.z)), self.z - mean
        return -0.5 * ((misses * np.linalg.solve(cov, misses[..., None])[..., 0]).sum(1) + np.linalg.slogdet(cov)[1])

    def grid(self, count, low=None, high=None):
        ends = zip(self.low if low is None else low, self.high if high is None else high, strict=True)
        return np.stack(np.meshgrid(*(np.linspace(a, b, count) for a, b in ends)), -1).reshape(-1, len(self.low))

    def divergence(self, emulator, grid):
        """KL(APD‖SPD) by quadrature."""
        actual = special.log_softmax(self.log_likelihood(grid))
        return np.exp(actual) @ (actual - special.log_softmax(self.surrogate_log_likelihood(emulator, grid)))

    def calibrate(self, budget, *, batch=1, tol=None, spoil=None, seed=0, **options):
        """The last state. `spoil(output, theta)` may change a run's output, or make it NaN to fail the run."""
        planner, runs, self.memory = Planner(self, [self.signature], seed=seed, **options), [], {}
        while len(runs) < budget and not (tol and planner.settled(planner.assess(runs, self.memory), tol)):
            proposal = planner.propose(runs, self.memory, batch, limit=budget - len(runs), budget=budget, tol=tol)
            self.memory, runs, step = json.loads(json.dumps(proposal.memory)), list(runs), len(runs)
            for request in proposal.requests:
                output = self.code(request.site if self.pointwise else self.x, request.theta[None])[0]
                output = output.reshape(self.signature.run_shape)
                output = spoil(output, request.theta) if spoil else output
                result = {"status": "ok", "output": output} if np.isfinite(output).all() else {"status": "failed"}
                runs.append(replace(requested_run(self.signature, len(runs), request, step), **result))
        return planner.assess(runs, self.memory)


def draws(state, confirmed_only=True):
    """Equal-weight particles of θ, as the sampler would be started from."""
    basins, _ = state.region(confirmed_only)
    log_weights = np.concatenate([np.full(len(basin.theta), basin.log_mass) for basin in basins])
    return np.vstack([basin.theta for basin in basins])[resample(log_weights, 4000, np.random.default_rng(0))]


def decay(**changes):
    """A posterior that fills about a ten-thousandth of the box."""
    options = {"x": np.linspace(0.1, 5, 20), "limits": [(0.2, 6), (0.05, 3)], "truth": [2, 0.7], "noise": 0.02}
    return Box(lambda x, t: t[:, :1] * np.exp(-t[:, 1:] * x), **options | changes)


def wave(sites=None, truth=12.0, **changes):
    """The paper's 2-D code."""
    x = np.arange(1, 10) / 10 if sites is None else np.array(sites)
    return Box(lambda x, t: (6 * x - 2) ** 2 * np.sin(t * x - 4), x, [(5, 15)], [truth], 0.3, pointwise=True, **changes)
