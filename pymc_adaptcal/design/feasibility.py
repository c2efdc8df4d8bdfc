"""Where the simulator fails, learned from the runs."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array


class Feasibility:
    """The probability that a run succeeds, by inverse-distance weights, which suit runs at any spacing.

    `inputs` (M, q) are the scaled inputs of the finished runs.
    """

    def __init__(self, inputs: Array, failed: Array) -> None:
        self.inputs = inputs
        self.blame = np.zeros(len(inputs))
        nearest = cdist(inputs[failed], inputs).argsort(axis=1, kind="stable")[:, 1:3]
        self.blame[failed] = np.array(settings.BLAME)[failed[nearest].cumprod(axis=1).sum(axis=1)]

    def __call__(self, inputs: Array) -> Array:
        if not self.blame.any():
            return np.ones(len(inputs))
        squares = np.maximum(cdist(inputs, self.inputs, "sqeuclidean"), 1e-30)
        weights = (squares.min(axis=1, keepdims=True) / squares) ** 2
        chance = 1.0 - weights @ self.blame / weights.sum(axis=1)
        repeated = (squares[:, self.blame > 0] < 1e-8).any(axis=1)
        return np.where(repeated, 1e-6, np.maximum(chance, 1e-6))
