"""Only fine runs confirm a basin, however well a coarse model has served elsewhere."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.emulator.coarse import MIN_FINE_RUNS
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.spec.query import Query


def witnessed(likelihood: Likelihood, theta: Array) -> Array:
    """For each mode, at θ (K, P), whether every simulator with coarse runs has a fine one there, and enough in all."""
    seen = np.ones(len(theta), bool)
    for block in likelihood.suite:
        runs = block.emulator.inputs
        if runs.coarse.any():
            seen &= has_run(likelihood, block, theta, runs[~runs.coarse]) & (np.sum(~runs.coarse) >= MIN_FINE_RUNS)
    return seen


def has_run(likelihood: Likelihood, block: Block, theta: Array, runs: Query) -> Array:
    """For each mode, whether one of `runs` is nearer to it than to the others, with about its fine output."""
    if not len(runs):
        return np.zeros(len(theta), bool)
    emulator, own = block.emulator, theta[:, block.columns]
    gaps = cdist(emulator.scale(own), emulator.scale(runs.theta))
    weights = np.sqrt(block.own(likelihood.precision)[:, 0])
    misses = cdist(*(emulator.mean(Query.fine(rows)) * weights for rows in (own, runs.theta)), "sqeuclidean")
    # Modes may differ only in another simulator's parameters, so a near tie counts for both.
    return ((gaps <= 2.0 * gaps.min(axis=0)) & (misses <= 30.0 + 3.0 * own.shape[1])).any(axis=1)
