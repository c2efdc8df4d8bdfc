"""Inverse Cholesky factors of correlation matrices, made afresh or extended by more runs."""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_adaptcal.arrays import Array


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ for LLᵀ = matrix, adding to the diagonal only if rounding has made it indefinite."""
    for extra in (0.0, *np.logspace(-13, -1, 7)):
        shifted = matrix + extra * np.eye(len(matrix)) if extra else matrix
        factor, failed = lapack.dpotrf(shifted, lower=1, clean=1)
        if not failed:
            return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    raise np.linalg.LinAlgError("The emulator's correlation matrix is not positive definite.")


def extended(inverse: Array, rows: Array) -> Array:
    """`inverse_cholesky` of a matrix, from that of its leading block (M, M) and its other rows (k, M + k)."""
    size = len(inverse)
    if not len(rows):
        return inverse
    whitened = blas.dtrmm(1.0, inverse, rows[:, :size].T, lower=1)
    corner = inverse_cholesky(rows[:, size:] - whitened.T @ whitened)
    result = np.zeros((rows.shape[1],) * 2, order="F")
    result[:size, :size], result[size:, size:] = inverse, corner
    result[size:, :size] = -corner @ blas.dtrmm(1.0, inverse, whitened, lower=1, trans_a=1).T
    return result
