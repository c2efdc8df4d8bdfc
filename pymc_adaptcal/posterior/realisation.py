"""The realisation of the stochastic simulators that the data point to."""

import numpy as np
from scipy.linalg import block_diag

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.posterior.target import Observation, Target

_ROUNDS = 3


def observe_realisation(target: Target, point: Array, theta: Array, suite: Suite) -> Observation:
    """The observation at the output that the data make likely, by a few steps of EM.

    At the mean, an unknown noise would swallow the scatter, and a likelihood that is not Gaussian would be
    expanded far from where it matters.
    """
    (mean,), (variance,) = suite.outputs(theta)
    roots = scatter_roots(suite, theta)
    observation = target.observe(point, mean, variance + (roots**2).sum(axis=0))
    for _ in range(_ROUNDS if len(roots) and not target.fixed_observation else 0):
        moves = observation.whiten(roots)
        (miss,) = observation.residuals(mean[None], theta)
        left = np.linalg.solve(np.eye(len(roots)) + moves @ moves.T, roots)
        observation = target.observe(point, mean + moves @ miss @ left, variance + (roots * left).sum(axis=0))
    return observation


def scatter_roots(suite: Suite, theta: Array) -> Array:
    """How the flat output moves with each standard normal of the scatters, (rank, n), at one θ (1, P)."""
    parts = [np.empty((0, suite.layout.size))]
    for block in suite:
        if scatter := block.emulator.scatter:
            signature = block.emulator.signature
            roots = scatter.root(signature.calls.query(theta[:, block.columns])).mT @ block.emulator.basis.vectors
            parts.append(np.zeros((len(roots) * scatter.rank, suite.layout.size)))
            parts[-1][:, block.outputs] = block_diag(*roots)  # Each row of the output is a call of its own.
    return np.vstack(parts)
