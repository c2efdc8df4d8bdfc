"""The part of the surrogate posterior that runs have confirmed, as the sampler is told of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.laplace import Laplace


class Hop(NamedTuple):
    """One member's `columns` of θ have a mode at `there` too, with these `log_odds` against the one at `here`."""

    columns: Array
    here: Array
    there: Array
    log_odds: float


@dataclass(frozen=True, eq=False)
class Basin:
    """One mode of the surrogate posterior, as equal-weight particles.

    `laplace` is Laplace's approximation of its points, if the particles were drawn from it. If
    `starts_only`, the points are places for chains to start and say nothing of the posterior's scales, and `hops` lead
    to the members' other modes. `nuisance` is the mode's, if the finder has searched those parameters too.
    """

    points: Array
    theta: Array
    log_mass: float
    confirmed: bool
    mode: int
    laplace: Laplace | None = None
    starts_only: bool = False
    hops: Sequence[Hop] = ()
    nuisance: Array | None = None


@dataclass(frozen=True, eq=False)
class Barrier:
    """A smooth penalty outside the places where the emulator's error is small beside the noise.

    The error is the emulator's relative variance at each call times `weights`: about the variance that
    the emulator adds to the log likelihood.
    """

    weights: Array
    limit: float

    def log_factor(self, variances: Any, xp: Any = np) -> Any:
        """What the barrier adds to the log density, for relative variances (..., N): zero inside it.

        `xp` is NumPy, or a module with the same functions for symbolic arrays.
        """
        return self.at((self.weights * variances).sum(axis=-1), xp)

    def at(self, error: Any, xp: Any = np) -> Any:
        """`log_factor`, from the error."""
        return -4.0 * xp.log(xp.maximum(error / self.limit, 1.0)) ** 2 - xp.maximum(error - self.limit, 0.0)

    def slope(self, error: Any, xp: Any = np) -> Any:
        """The derivative of `at`."""
        return xp.where(error > self.limit, -8.0 * xp.log(error / self.limit) / error - 1.0, 0.0)
