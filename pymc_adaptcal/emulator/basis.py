"""The outputs at a site, reduced to a few components."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.limits import USUAL_COMPONENTS


@dataclass(frozen=True, eq=False)
class Basis:
    """output = offset + components @ vectors, plus an independent error of variance `leftover`."""

    offset: Array
    vectors: Array
    leftover: Array

    def to_arrays(self) -> dict[str, Array]:
        return {"basis_offset": self.offset, "basis_vectors": self.vectors, "basis_leftover": self.leftover}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Basis":
        return cls(arrays["basis_offset"], arrays["basis_vectors"], arrays["basis_leftover"])


def output_units(noise: Array, spread: Array) -> Array:
    """An output with infinite `noise` was never observed, and is measured against its own `spread`."""
    return np.where(np.isfinite(noise), noise, np.where(spread > 0, spread, 1.0))


def reduce_outputs(outputs: Array, noise: Array, weights: Array, limit: int = USUAL_COMPONENTS) -> tuple[Basis, Array]:
    """Weighted principal components in units of the noise: the basis, and each run's components."""
    weights = weights / weights.sum()
    offset = weights @ outputs
    # One working copy, changed in place, since it can be hundreds of megabytes.
    rows = outputs - offset
    rows *= np.sqrt(weights)[:, None]
    spread = np.sqrt(np.einsum("mn,mn->n", rows, rows))
    unit = output_units(noise, spread)
    rows /= unit
    sizes, directions = _principal_axes(rows, limit)
    needed = max(USUAL_COMPONENTS, int(np.sum(np.cumsum(sizes[::-1] ** 2) > settings.BASIS_REMAINDER)))
    directions = directions[: int(np.clip((sizes > settings.NEGLIGIBLE_COMPONENT).sum(), 1, min(needed, limit)))]
    weighted = rows @ directions.T
    for row, scores in zip(rows, weighted, strict=True):
        row -= scores @ directions
    leftover = np.einsum("mn,mn->n", rows, rows) * unit**2
    return Basis(offset, directions * unit, leftover), weighted / np.sqrt(weights)[:, None]


def _principal_axes(rows: Array, limit: int) -> tuple[Array, Array]:
    if rows.shape[1] > 20 * max(len(rows), 100):
        # For long outputs the Gram matrix finds the leading subspace many times faster than an SVD.
        mixtures = np.linalg.eigh(rows @ rows.T)[1][:, -limit:]
        rows = mixtures.T @ rows
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return sizes, directions
