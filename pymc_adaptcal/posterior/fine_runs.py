"""Only fine runs confirm a basin, however well a coarse model has served elsewhere."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Block, fine_runs_needed
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.spec.query import Query


def has_fine_runs(likelihood: Likelihood, theta: Array) -> Array:
    """For each mode, at θ (K, P), whether every simulator with coarse runs has a fine one there, and enough in all."""
    seen = np.ones(len(theta), bool)
    for block in likelihood.suite:
        runs = block.emulator.inputs
        if runs.coarse.any():
            fine = runs[~runs.coarse]
            seen &= nearest_calls(likelihood, block, theta, fine) >= 0
            seen &= len(fine) >= fine_runs_needed(block.emulator.signature)
    return seen


def nearest_calls(likelihood: Likelihood, block: Block, theta: Array, runs: Query) -> Array:
    """For each mode, at θ (K, P), a call of the simulator that one of `runs` stands for, or −1.

    Such a run is nearer to this mode than to the others, and its inputs give about the same fine output.
    """
    if not len(runs):
        return np.full(len(theta), -1)
    emulator = block.emulator
    calls = emulator.signature.calls.query(theta[:, block.columns])
    shape = len(theta), len(emulator.signature.calls), len(runs)
    gaps = cdist(emulator.scale(calls.theta), emulator.scale(runs.theta)).reshape(shape)
    weights = np.sqrt(block.own(likelihood.precision).mean(axis=1))
    outputs = emulator.mean(Query.fine(runs.theta, runs.sites))
    misses = cdist(emulator.mean(calls) * weights, outputs * weights, "sqeuclidean").reshape(shape)
    # Modes may differ only in another simulator's parameters, so a near tie counts for both.
    misses[gaps > 2.0 * gaps.min(axis=0)] = np.inf
    near = misses.min(axis=(1, 2)) <= settings.SAME_OUTPUT + 3.0 * emulator.signature.n_params
    return np.where(near, misses.min(axis=2).argmin(axis=1), -1)
