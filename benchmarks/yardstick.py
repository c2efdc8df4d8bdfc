"""The yardstick's real problems, which are kept outside this repository, and one with ten parameters."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_adaptcal as ac
from pymc_adaptcal.posterior.particles import resample

RESULTS = Path(__file__).parent / "results"


def load(folder):
    """The whole-output problems by name."""
    sys.path.insert(0, str(folder))
    RESULTS.mkdir(exist_ok=True)
    return {name: make() for name, make in source().VECTOR.items()} | {"heat": heat()}


def source():
    return importlib.import_module("problems")


def heat():
    """A rod's conductivity as ten cosine modes, from its temperatures under three heaters. The data are made up."""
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
    box = {f"a{j}": (-1, 1) for j in range(10)}
    return source().Problem("heat", temperatures, np.zeros((len(z), 1)), z, 0.002, box, 150)


def model(problem, spoil=lambda output, theta: output):
    """The problem in PyMC. `spoil` may change each run's output."""

    def simulate(x, **params):
        theta = np.array(list(params.values()))
        return spoil(problem.f(np.atleast_2d(x), theta[None])[0], theta).squeeze()

    with pm.Model() as built:
        params = [pm.Uniform(name, low, high) for name, (low, high) in problem.box.items()]
        y = ac.Simulator("y", simulate, params, x=problem.x, pointwise=problem.pointwise)
        pm.Normal("z", y, problem.sigma, observed=problem.z)
    return built


def state(calibration):
    return calibration._loop.ready_state(calibration._ledger.read())


def draws(problem, idata):
    return np.column_stack([idata["posterior"][name].values.ravel() for name in problem.box])


def particles(calibration):
    """Draws from the density that `sample` hands to NUTS, by the design's own sampler, in a tenth of the time."""
    basins, _ = state(calibration).region(confirmed_only=True)
    log_weights = np.concatenate([np.full(len(basin.theta), basin.log_mass) for basin in basins])
    return np.vstack([basin.theta for basin in basins])[resample(log_weights, 4000, np.random.default_rng(0))]


def score(problem, theta):
    if not (path := RESULTS / f"reference-{problem.name}-{problem.sigma:g}.npy").exists():
        np.save(path, problem.reference)
    try:
        value = float(source().gskl(np.load(path), theta))
    except np.linalg.LinAlgError:
        return np.inf
    return value if value >= 0 else np.inf  # Draws that have collapsed can give any number.
