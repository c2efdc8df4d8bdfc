"""The directions in which the output changes fastest, as the Jacobians or an emulator show them near the best runs.

A simulator mostly bends where it is steep. So the kernel's metric is built from these directions, and the evidence
only has to say how much they count.
"""

from base64 import b64decode, b64encode

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_NEGLIGIBLE = 1e-10


def steep_directions(slopes: Array) -> Array:
    """R (r, p) with RᵀR a power of the mean JᵀJ, scaled to a norm of 1, from the `slopes` Jᵀ (C, p, J) at some runs."""
    flat = slopes.swapaxes(0, 1).reshape(slopes.shape[1], -1)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    kept = values > _NEGLIGIBLE * max(values[-1], 1e-280)
    return (vectors[:, kept] * (values[kept] / values[-1]) ** (settings.STEEPNESS_POWER / 2)).T


def pack(directions: Array) -> str:
    """As text, since 40,000 numbers are slow to copy and store as a list."""
    return b64encode(directions.astype("<f4").tobytes()).decode()


def unpack(text: str, n_params: int) -> Array:
    return np.frombuffer(b64decode(text), "<f4").reshape(-1, n_params).astype(float)
