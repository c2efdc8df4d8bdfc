"""A smooth factor on the emulator's error, which grows away from the posterior.

The kernel's variance is fitted mainly to the runs near the posterior, and a simulator is usually wilder elsewhere. So
each run gets a width that grows with its misfit, and the factor s between the runs is their inverse-distance average
(Shepard, 1968):

    log s = Σ w·log width / Σ w,    w = 1 / r⁴
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.routines import routine, row_sums

_SOFTENING = 1e-12
"""Added to r², so that a weight is finite at its own run."""


@dataclass(frozen=True, eq=False)
class Widening:
    """`log_widths` are those of the first centres. With none, s is 1."""

    log_widths: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, remoteness: Array) -> Self:
        """From each run's excess misfit, in units of the most that needs no widening."""
        log_widths = np.minimum(
            settings.WIDENING_POWER * np.log(np.maximum(remoteness, 1.0)), np.log(settings.MAX_WIDENING)
        )
        return cls(log_widths) if log_widths.any() else cls()

    def __bool__(self) -> bool:
        return len(self.log_widths) > 0

    def __call__(self, r2: Any, xp: Any = np) -> Any:
        """s (C,), at squared distances (C, M) from the centres."""
        if not self:
            return xp.ones(r2.shape[0])
        weights = 1.0 / (r2[:, : len(self.log_widths)] + _SOFTENING) ** 2
        return xp.exp(weights @ self.log_widths / weights.sum(axis=1))

    def left_out(self, r2: Array) -> Array:
        """s at each run from the other runs' widths, given the squared distances (M, M) among them."""
        return self(np.where(np.eye(*r2.shape), np.inf, r2))


@routine
def widths_with_slopes(r2: Array, log_widths: Array) -> tuple[Array, Array]:
    """s (C, 1), and the derivatives of log s in the squared distances from the centres that have widths."""
    inverse = 1.0 / (r2[:, : len(log_widths)].copy() + _SOFTENING)
    weights = inverse * inverse
    shares = weights / row_sums(weights)
    log_s = row_sums(shares * log_widths)
    return np.exp(log_s), 2.0 * shares * inverse * (log_s - log_widths)
