"""The outputs at a site, reduced to a few components."""

from dataclasses import dataclass

import numpy as np

from pymc_adaptcal.arrays import Array

MAX_COMPONENTS = 40
# A direction is dropped if it moves a good run by less than this many standard deviations of the noise.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Basis:
    """output = offset + components @ vectors, plus an independent error of variance `leftover`."""

    offset: Array
    vectors: Array
    leftover: Array


def reduce_outputs(outputs: Array, noise: Array, weights: Array) -> tuple[Basis, Array]:
    """Weighted principal components in units of the noise: the basis, and each run's components.

    An output with infinite `noise` was never observed, and is measured against its own spread.
    """
    weights = weights / weights.sum()
    offset = weights @ outputs
    centered = outputs - offset
    spread = np.sqrt(weights @ centered**2)
    unit = np.where(np.isfinite(noise), noise, np.where(spread > 0, spread, 1.0))
    centered /= unit
    sizes, directions = _principal_axes(centered * np.sqrt(weights)[:, None])
    directions = directions[: int(np.clip((sizes > _NEGLIGIBLE).sum(), 1, MAX_COMPONENTS))]
    components = centered @ directions.T
    centered -= components @ directions
    return Basis(offset, directions * unit, (weights @ centered**2) * unit**2), components


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    if rows.shape[1] > 20 * max(len(rows), 100):
        # For long outputs the Gram matrix finds the leading subspace many times faster than an SVD.
        mixtures = np.linalg.eigh(rows @ rows.T)[1][:, -MAX_COMPONENTS:]
        rows = mixtures.T @ rows
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return sizes, directions
