"""Normal approximations of a `Density`, from its gradient alone."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density

_STEP = 0.1
"""Of a difference, in standard deviations: long enough that the emulator's rounding does not show."""


def widths(density: Density, vector: Array, rows: Array) -> Array:
    """For each entry in `rows`, the standard deviation that its curvature implies while the others stay."""
    result = []
    for row in rows:
        step = 1e-3 * (abs(vector[row]) or 1.0)
        for _ in range(12):
            curvature = abs(_column(density, vector, row, step)[row])
            wanted = (
                np.clip(_STEP / np.sqrt(curvature + 1e-300), 1e-3 * step, 30 * step) if curvature >= 0 else step / 30
            )
            step, settled = wanted, 0.01 < wanted / step < 10
            if settled:
                break
        result.append(step / _STEP if settled else 1.0)
    return np.array(result)


def curvature(density: Density, vector: Array, rows: Array, scales: Array) -> Array:
    """Minus the Hessian's rows `rows`, whose entries have about the standard deviations `scales`."""
    columns = [_column(density, vector, row, _STEP * scale) for row, scale in zip(rows, scales, strict=True)]
    return np.nan_to_num(np.reshape(columns, (len(rows), density.size)), posinf=0.0, neginf=0.0)


def spectrum(block: Array, scales: Array) -> tuple[Array, Array]:
    """The eigenvalues, made positive, and the eigenvectors of a square block of `curvature`, in units of `scales`."""
    scaled = block * scales * scales[:, None]
    values, axes = np.linalg.eigh((scaled + scaled.T) / 2)
    # A direction with no curvature keeps the width that `scales` gives it.
    return np.where(values == 0, 1.0, np.maximum(np.abs(values), 1e-8)), axes


def root(block: Array, scales: Array) -> Array:
    """A root of the covariance that a square block of `curvature` implies."""
    values, axes = spectrum(block, scales)
    return scales[:, None] * axes / np.sqrt(values)


def climb(density: Density, vector: Array, rows: Array, scales: Array, limit: int = 60) -> tuple[Array, float]:
    """The vector with its entries `rows` moved uphill for about `limit` evaluations, and its log density."""
    best: list[Any] = [vector, density(vector)[0]]
    if not len(rows) or not np.isfinite(best[1]):
        return vector, np.nan_to_num(best[1], nan=-np.inf, neginf=-np.inf)

    def loss(z: Array) -> tuple[float, Array]:
        trial = vector.copy()
        trial[rows] += scales * z
        value, gradient = density(trial)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return float(np.arcsinh(-best[1] / 1e3)) * 1e3 + 10.0, np.zeros(len(z))
        if value > best[1]:
            best[:] = trial, value
        # The same maximum, but far from it the line search is not thrown by values of 1e12.
        return float(np.arcsinh(-value / 1e3)) * 1e3, -scales * gradient[rows] / np.hypot(1.0, value / 1e3)

    options = {"gtol": 1e-2, "ftol": 1e-7, "maxfun": limit}
    minimize(loss, np.zeros(len(rows)), jac=True, method="L-BFGS-B", options=options)
    return best[0], best[1]


def _column(density: Density, vector: Array, row: int, step: float) -> Array:
    """By central differences, or from one side at a wall. NaN if the density is zero on both."""
    sides = []
    for shift in (-step, step, 0.0):
        trial = vector.copy()
        trial[row] += shift
        value, gradient = density(trial)
        if np.isfinite(value):
            sides.append((shift, gradient))
        if len(sides) == 2:
            return (sides[0][1] - sides[1][1]) / (sides[1][0] - sides[0][0])
    return np.full(density.size, np.nan)
