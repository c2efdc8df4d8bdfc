"""The problems with real data, which are kept outside this repository, and how any problem is modelled and scored."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_adaptcal as ac
from pymc_adaptcal.posterior.particles import resample

RESULTS = Path(__file__).parent / "results"
RESULTS.mkdir(exist_ok=True)


def load(folder, hard=()):
    """The whole-output problems by name, and those named in `hard`, which need Numba."""
    sys.path.insert(0, str(folder))
    others = {name: importlib.import_module("hard_problems").HARD[name] for name in hard}
    return {name: make() for name, make in (source().VECTOR | others).items()}


def source():
    return importlib.import_module("problems")


def is_normal(problem):
    return getattr(problem, "normal", False)


def model(problem, spoil=lambda output, theta: output):
    """The problem in PyMC. `spoil` may change each run's output."""

    def simulate(x, theta):
        return spoil(problem.f(np.atleast_2d(x), theta[None])[0], theta).squeeze()

    with pm.Model() as built:
        shape = len(problem.box)
        theta = pm.Normal("theta", shape=shape) if is_normal(problem) else pm.Uniform("theta", problem.lo, problem.hi)
        y = ac.Simulator("y", simulate, [theta], x=problem.x, pointwise=problem.pointwise)
        pm.Normal("z", y, problem.sigma, observed=problem.z)
    return built


def state(calibration):
    return calibration._loop.ready_state(calibration._ledger.read())


def draws(idata):
    return np.concatenate(idata["posterior"]["theta"].values)


def particles(calibration):
    """Draws from the density that `sample` hands to NUTS, by the design's own sampler, in a tenth of the time."""
    basins, _ = state(calibration).region(confirmed_only=True)
    log_weights = np.concatenate([np.full(len(basin.theta), basin.log_mass) for basin in basins])
    return np.vstack([basin.theta for basin in basins])[resample(log_weights, 4000, np.random.default_rng(0))]


def reference(problem):
    if not (path := RESULTS / f"reference-{problem.name}-{np.mean(problem.sigma):g}.npy").exists():
        np.save(path, problem.reference)
    return np.load(path)


def score(problem, theta):
    """The symmetric KL divergence between normal densities that are matched to true draws and to these."""
    true = reference(problem)
    both = [(draws - true.mean(axis=0)) / true.std(axis=0) for draws in (true, theta)]
    total = 0.0
    for a, b in (both, both[::-1]):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(b.T)))
        if values[0] <= 0:
            return np.inf
        total += (((a - b.mean(axis=0)) @ vectors) ** 2 / values).sum(axis=1).mean() - len(values)
    return float(total / 4)
