"""Problems that need no outside data, and draws from their true posteriors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import arviz as az
import numpy as np
from scipy.linalg import solveh_banded
from scipy.optimize import least_squares

CELLS = 16
WELLS = np.arange(CELLS**2).reshape(CELLS, CELLS)


@dataclass
class Problem:
    """`f(x, theta)` gives a row of outputs for each row of θ. The prior is standard normal, or uniform on the box."""

    name: str
    f: Callable
    x: np.ndarray
    z: np.ndarray
    sigma: float
    box: dict
    normal: bool = False
    pointwise = False

    def __post_init__(self):
        self.lo, self.hi = np.array(list(self.box.values()), float).T

    def misses(self, theta):
        return (self.f(self.x, theta) - self.z) / self.sigma

    def loglik(self, theta):
        return -0.5 * (self.misses(np.atleast_2d(theta)) ** 2).sum(axis=1)

    @cached_property
    def reference(self):
        """For a posterior of one mode: Crank–Nicolson steps that would leave Laplace's approximation unchanged."""
        p, rng = len(self.box), np.random.default_rng(0)
        fit = least_squares(
            lambda theta: np.r_[self.misses(theta[None])[0], self.normal * theta],
            np.zeros(p),
            bounds=(self.lo, self.hi),
        )
        root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac + (not self.normal) * np.eye(p)))

        def log_ratio(white):
            theta = fit.x + white @ root.T
            inside = ((theta > self.lo) & (theta < self.hi)).all(axis=1)
            excess = (white**2 - self.normal * theta**2).sum(axis=1) / 2
            return np.where(inside, self.loglik(theta) + excess, -np.inf)

        white, step, kept = np.zeros((40, p)), 0.3, []
        values = log_ratio(white)
        for count in range(6000):
            trials = np.cos(step) * white + np.sin(step) * rng.standard_normal(white.shape)
            trial_values = log_ratio(trials)
            take = trial_values - values > -rng.exponential(size=len(white))
            white[take], values[take] = trials[take], trial_values[take]
            if count < 1000:
                step = min(step * np.exp(0.05 * (take.mean() - 0.25)), np.pi / 2)
            elif count % 50 == 0:
                kept.append(fit.x + white @ root.T)
        chains = np.swapaxes(kept, 0, 1)
        assert min(az.ess(chains[..., i]) for i in range(p)) > 400, "The reference has not mixed."
        return chains.reshape(-1, p)


def heat():
    """A rod's conductivity as ten cosine modes, from its temperatures under three heaters."""
    middles = (np.arange(40) + 0.5) / 40
    modes = np.array([np.cos(np.pi * j * middles) / (1 + j / 2) for j in range(10)])

    def temperatures(x, theta):
        resistance, profiles = np.exp(-theta @ modes) / 40, []
        for heater in (0.25, 0.5, 0.75):
            power = np.cumsum(np.exp(-0.5 * ((middles - heater) / 0.05) ** 2))
            power /= power[-1]
            left = (power * resistance).sum(axis=1, keepdims=True) / resistance.sum(axis=1, keepdims=True)
            profiles.append(np.cumsum((left - power) * resistance, axis=1)[:, 1:-1:2])
        return np.hstack(profiles)

    rng = np.random.default_rng(0)
    z = temperatures(None, rng.uniform(-0.7, 0.7, (1, 10)))[0]
    z += 0.002 * rng.standard_normal(len(z))
    return Problem("heat", temperatures, np.zeros((len(z), 1)), z, 0.002, {f"a{j}": (-1, 1) for j in range(10)})


def _modes():
    waves = sorted(np.ndindex(12, 12), key=lambda wave: np.hypot(*wave))
    centres = np.pi * (np.arange(CELLS) + 0.5) / CELLS
    return np.array([np.outer(np.cos(i * centres), np.cos(j * centres)) / (2.0 + np.hypot(i, j)) for i, j in waves])


_MODES = _modes()


def heads(wells, field, pumping=0.0):
    """Steady flow in a square aquifer with fixed heads around it, even recharge, and a pump off its centre."""
    log_k = 0.7 * (field @ _MODES[: len(field)].reshape(len(field), -1)).reshape(CELLS, CELLS)
    edges = np.r_[0, :CELLS, CELLS - 1]
    r = np.exp(-log_k)[edges[:, None], edges]
    down, across = 2.0 / (r[1:, 1:-1] + r[:-1, 1:-1]), 2.0 / (r[1:-1, 1:] + r[1:-1, :-1])
    bands, source = np.zeros((CELLS + 1, CELLS, CELLS)), np.full((CELLS, CELLS), 0.05)
    bands[0] = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
    bands[1, :, :-1], bands[CELLS, :-1] = -across[:, 1:-1], -down[1:-1]
    source[5, 10] -= pumping
    return solveh_banded(bands.reshape(CELLS + 1, -1), source.ravel(), lower=True, check_finite=False)[wells]


def aquifer(p):
    """The log conductivity as p cosine modes, from the heads at 64 wells."""
    rng, wells = np.random.default_rng(0), WELLS[1::2, 1::2].ravel()
    z = rng.normal(heads(wells, rng.normal(size=p)), 0.02)
    box = {f"w{j}": (-np.inf, np.inf) for j in range(p)}

    def f(x, theta):
        return np.array([heads(wells, row) for row in theta])

    return Problem(f"aquifer{p}", f, wells[:, None].astype(float), z, 0.02, box, normal=True)


def problems():
    return {problem.name: problem for problem in (heat(), aquifer(32), aquifer(100))}
