"""How far the emulators' error may move the log evidence."""

from collections.abc import Sequence

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model.surrogate.conditional import Draw, Postprocessor

_REALISATIONS = 40
_MAX_DRAWS, _LEAST_DRAWS, _MAX_CALLS = 64, 4, 1500
_STEP = 0.1
"""Of the central differences, as a share of the emulator's error."""


def draws_needed(suite: Suite) -> int:
    return int(np.clip(_MAX_CALLS // suite.shape[1], _LEAST_DRAWS, _MAX_DRAWS))


def emulator_error(processor: Postprocessor, draws: Sequence[Draw], rng: np.random.Generator) -> float:
    """The standard deviation of the log evidence over the simulators that the runs allow, to first order.

    If the simulator is off by e(θ), the log evidence moves by the posterior mean of e(θ)·∇ log p(z | y). An error that
    all draws share counts in full, and one that varies between them averages out.
    """
    suite = processor.suite
    densities = processor.densities(processor.form.likelihood)

    def log_likelihood(draw: Draw, error: Array) -> float:
        return sum(map(np.sum, densities(*draw.values, suite.expand(draw.components + error))))

    errors = _STEP * _joint_errors(suite, np.array([draw.theta for draw in draws]), rng)
    slopes = np.zeros(errors.shape[:2])
    for index in np.ndindex(slopes.shape):
        draw = draws[index[1]]
        slopes[index] = (log_likelihood(draw, errors[index]) - log_likelihood(draw, -errors[index])) / (2 * _STEP)
    slopes[~np.isfinite(slopes)] = 0.0  # A step across a hard limit on y.
    return float(np.sqrt(np.mean(slopes.mean(axis=1) ** 2) + _scatter_variance(processor, draws)))


def _scatter_variance(processor: Postprocessor, draws: Sequence[Draw]) -> float:
    """What the error in each learned scatter adds, were it the sample covariance of the M runs near the posterior.

    That is ‖Σ (E[εεᵀ] − I)‖² ÷ 2M, summed over the calls, for their standard normal scatter ε given the data.
    """
    total = 0.0
    for block in processor.suite:
        if scatter := block.emulator.scatter:
            excess = np.zeros((scatter.rank, scatter.rank))
            for index, group in enumerate(processor.groups):
                if group.block.emulator is block.emulator:
                    normals = np.reshape(
                        [draw.noises[index][-group.scatter_size :] for draw in draws], (-1, scatter.rank)
                    )
                    excess += normals.T @ normals / len(draws) - group.shape[1] * np.eye(scatter.rank)
            near_runs = len(block.emulator.ids) / 2
            total += (excess**2).sum() / (2 * near_runs)
    return total


def _joint_errors(suite: Suite, theta: Array, rng: np.random.Generator) -> Array:
    """Draws (R, S, J, N) of the components' error, each one function over all of θ (S, P)."""
    parts = []
    for block in suite:
        emulator = block.emulator
        query = emulator.signature.calls.query(theta[:, block.columns])
        values, axes = np.linalg.eigh(emulator.cross_cov(query, query))
        root = axes * np.sqrt(np.maximum(values, 0.0))
        normal = rng.standard_normal((_REALISATIONS, len(emulator.variances), len(query)))
        errors = np.sqrt(emulator.variances)[:, None] * (normal @ root.T)
        parts.append(errors.reshape(*normal.shape[:2], len(theta), -1).swapaxes(1, 2))
    return suite.padded(parts)
