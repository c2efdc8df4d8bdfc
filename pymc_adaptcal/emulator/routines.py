"""The inner loop of NUTS is written once, and either NumPy runs it or Numba compiles it.

A *routine* is a function of C-ordered arrays and numbers, in the part of NumPy that Numba knows. It returns new
arrays, and calls only other routines and the primitives below, which `model/_backend/loops.py` also has as loops.
A *formula* is the code between routines. It takes a `Runner`, calls each routine through that, and uses its module
`xp` for all else. Given NumPy's runner it computes; given PyTensor's it writes a graph.

Matrices that are block-diagonal, with B blocks of (G, G), are held as the blocks one under another, (B·G, G).
"""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])

ROUTINES: list[Callable[..., Any]] = []


def routine(function: Function) -> Function:
    """Lists the function for Numba, which is imported only when something is compiled."""
    ROUTINES.append(function)
    return function


class Runner:
    """Runs a formula on NumPy."""

    xp: Any = np

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


ON_NUMPY = Runner()


@routine
def summed_by_index(cotangent: Array, index: Array, size: int) -> Array:
    """The cotangent of a vector of this size, from that of vector[index]."""
    return np.bincount(index, cotangent.ravel(), size)


# The primitives


def product(a: Array, b: Array) -> Array:
    """a·b. If `b` has B times the rows for that, each of B groups of rows of `a` meets its own group of `b`."""
    size = a.shape[1]
    if len(b) == size:
        return a @ b
    count = len(b) // size
    return (a.reshape(count, -1, size) @ b.reshape(count, size, -1)).reshape(len(a), -1)


def inner_products(a: Array, b: Array, size: int) -> Array:
    """Of each row of `a` with the `size` rows of `b` in its group. With one group, a·bᵀ."""
    if len(b) == size:
        return a @ b.T
    count = len(b) // size
    return (a.reshape(count, -1, a.shape[1]) @ b.reshape(count, size, -1).mT).reshape(len(a), size)


def squared_gaps(a: Array, b: Array, size: int) -> Array:
    """Likewise, the squared distances."""
    if len(b) == size:
        return cdist(a, b, "sqeuclidean")
    count = len(b) // size
    gaps = a.reshape(count, -1, 1, a.shape[1]) - b.reshape(count, 1, size, -1)
    return np.vecdot(gaps, gaps).reshape(len(a), size)


def row_sums(a: Array) -> Array:
    """As a column."""
    return np.add.reduce(a, axis=1, keepdims=True)


def segment_sums(weights: Array, rows: Array, ends: Array) -> Array:
    """Σ weight·row over each segment of the rows. Segment u runs from `ends[u]` to `ends[u + 1]`."""
    sums = copy(_segments(ends.tobytes()))
    sums.data = weights
    return sums @ rows


@lru_cache(maxsize=8)
def _segments(ends: bytes) -> csr_array:
    """Making a sparse matrix takes longer than multiplying by it."""
    pointers = np.frombuffer(ends, int)
    return csr_array((np.ones(pointers[-1]), np.arange(pointers[-1]), pointers))


def segment_dots(sums: Array, rows: Array, ends: Array) -> Array:
    """Its transpose: each row's dot product with its segment's row of `sums`."""
    return np.vecdot(sums.repeat(np.diff(ends), axis=0), rows)


def inverse_with_noise(cov: Array) -> tuple[Array, float]:
    """For C = I + `cov`: C⁻¹ and ½·log det C. Both are NaN if rounding has made C indefinite."""
    shifted = cov.copy()
    shifted.ravel()[:: len(cov) + 1] += 1.0
    root, failed = lapack.dpotrf(shifted.T, lower=0, clean=1, overwrite_a=1)
    if failed:
        return np.full(cov.shape, np.nan), np.nan
    half = lapack.dtrtri(root, lower=0, overwrite_c=1)[0]
    return half @ half.T, -np.add.reduce(np.log(half.diagonal()))


def chain_inverses(lags: Array) -> Array:
    """(I − lags)⁻¹, for a stack of strictly lower triangular matrices."""
    return np.linalg.inv(np.eye(lags.shape[1]) - lags)


def recurrence(matrices: Array, pushes: Array, backwards: bool) -> Array:
    """wₜ = Mₜ·wₜ₋₁ + pushesₜ, or `backwards` wₜ = Mₜ₊₁ᵀ·wₜ₊₁ + pushesₜ, for M (s, s, N) and pushes (k, N, s).

    It is one banded triangular solve.
    """
    size, _, count = matrices.shape
    band = np.zeros((count, size, 2 * size))
    for column in range(size):
        band[:-1, column, size - column : 2 * size - column] = -matrices[:, column, 1:].T
    right = pushes.reshape(len(pushes), -1).T
    solved, _ = lapack.dtbtrs(band.reshape(-1, 2 * size).T, right, uplo="L", trans="NT"[backwards], diag="U")
    return solved.T.reshape(pushes.shape)


def for_looping(values: Array) -> Any:
    """The same values, in the form that a loop reads fastest."""
    return values.tolist()
