"""All that the design knows of the user's model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_adaptcal.arrays import Array


@dataclass(frozen=True, eq=False)
class Observation:
    """The data as a Gaussian observation of the output: z − b ~ N(A·y, Σ), whitened by Σ.

    y is the whole output, flattened, on the emulator's scale (its logarithm under `transform="log"`).
    Unknown offsets and scale factors are linearised and integrated out into Σ.
    """

    data: Array
    """Σ^(−1/2)·(z − b), of shape (r,)."""
    whiten: Callable[[Array], Array]
    """Σ^(−1/2)·A applied to each row of a (k, n) array, giving (k, r)."""
    precision: Array
    """The diagonal of AᵀΣ⁻¹A, or a close upper bound, of shape (n,). Zero where nothing is observed."""
    log_weight: float = 0.0
    """The log density of the data and of the noise's own prior, apart from −misfit/2."""
    drift: Array | None = None
    """If θ also enters the mean directly, the whitened mean gains θ·drift, of shape (p, r), near this point."""

    def misfit(self, outputs: Array, theta: Array | None = None) -> Array:
        """The whitened sum of squares of each row of `outputs`. With a drift, it needs their θ."""
        squares = []
        for rows in np.array_split(np.arange(len(outputs)), min(len(outputs), 1 + outputs.size // 2**20)):
            drifted = 0.0 if self.drift is None or theta is None else theta[rows] @ self.drift
            squares.append(((self.data - self.whiten(outputs[rows]) - drifted) ** 2).sum(axis=1))
        return np.concatenate(squares)


class Target(Protocol):
    """The user's model over NumPy arrays.

    A *point* holds the unconstrained values of the free variables that θ and its prior depend on.
    The other free variables, such as the noise, are nuisance parameters, which `observe` takes care of.
    """

    @property
    def fixed_observation(self) -> bool:
        """Whether `observe` gives the same answer for every argument, as it does for known noise."""

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Points from the prior, (n, d). All have a finite log prior."""

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log prior (S,) and θ (S, p) of each point.

        The log prior includes Jacobians, Potentials and data that do not depend on y. It is −inf, never
        NaN, where a point is invalid or θ is out of bounds.
        """

    def observe(self, point: Array, output: Array, variance: Array | None = None) -> Observation:
        """The observation, with the nuisance parameters at their best for this point and output.

        `variance` (n,) is the emulator's error in `output`, which the noise then need not explain.
        """
