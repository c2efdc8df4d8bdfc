"""Factorisations of covariance matrices. All jitter is decided here."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from pymc_adaptcal.arrays import Array

JITTER = 1e-13
"""The least nugget, and the least variance of a prediction, as shares of the prior variance."""
SMOOTH_NUGGET = 1e-11
"""A nugget up to this is only rounding: the solver has no noise of its own."""
SMOOTH_JITTER = 1e-10
"""Keeps the runs' covariance positive, and its gradient smooth, while a sampler moves the length scales."""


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
    result[:size, :size] = inverse
    result[size:, size:] = corner
    result[size:, :size] = -corner @ blas.dtrmm(1.0, inverse, whitened, lower=1, trans_a=1).T
    return result


def pivoted_cholesky(matrix: Array, tolerance: float | None = None) -> tuple[Array, Array]:
    """L (n, r) with LLᵀ = matrix, and the r rows that leave a variance of at most `tolerance` in the others.

    L[pivots] is lower triangular. The default tolerance is the rounding error of the largest variance.
    """
    factor, order, rank, _ = lapack.dpstrf(matrix, lower=1, tol=-1.0 if tolerance is None else tolerance)
    return np.tril(factor[:, :rank])[np.argsort(order)], order[:rank] - 1


def pivoted_root(matrix: Array) -> Array:
    """F with FFᵀ = matrix, for a matrix of order one. It needs no jitter, however singular that is."""
    return pivoted_cholesky(matrix, 1e-15)[0]


def jitter_for(covariances: Array) -> float:
    """What the diagonal needs to stay positive, judged by some covariances (S, n, n) that are nearly singular."""
    return 1e-12 - 4.0 * min(float(np.linalg.eigvalsh(covariances).min()), 0.0)


def smooth_root(cov: Any, size: int, jitter: float, xp: Any = np, cholesky: Any = None) -> Any:
    """F with FFᵀ = `cov`, up to a jitter. Unlike a root from eigenvectors, it is smooth in `cov`.

    For a symbolic matrix, give its module `xp` and its `cholesky`.
    """
    if size == 1:
        return xp.sqrt(xp.maximum(cov, 1e-14))
    shifted = cov + (1e-8 * xp.diagonal(cov).mean() + jitter) * np.eye(size)
    if cholesky:
        return cholesky(xp.specify_shape(shifted, (size, size)))
    try:
        return np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(shifted - 2.0 * np.linalg.eigvalsh(shifted)[0] * np.eye(size))


@contextmanager
def one_thread() -> Iterator[None]:
    """Small matrices are faster on one BLAS thread, and the design then does not depend on the machine's cores."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
