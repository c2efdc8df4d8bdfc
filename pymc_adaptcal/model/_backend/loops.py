"""The primitives of `emulator/routines.py` for Numba, which knows few of NumPy's operations on stacks of matrices."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address, overload

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import routines

OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
"""Division by zero gives infinity, and a sum may be taken in any order."""


def _compiled_for(primitive: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    def register(loops: Callable[..., Any]) -> None:
        overload(primitive, jit_options=OPTIONS, strict=False)(wraps(loops)(lambda *kinds: loops))

    return register


def _lapack(name: str) -> Any:
    """A routine of SciPy's LAPACK with five arguments. Called by name, not by address, it lets code be cached."""
    add_symbol(f"adaptcal_{name}", get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(f"adaptcal_{name}", types.void(*[types.voidptr] * 5))


_potrf = _lapack("dpotrf")
_potri = _lapack("dpotri")
_LOWER = ord("L")


@_compiled_for(routines.product)
def _product(a: Array, b: Array) -> Array:
    size = a.shape[1]
    count = len(b) // size
    rows = len(a) // count
    result = np.empty((len(a), b.shape[1]))
    for group in range(count):
        own = b[group * size : (group + 1) * size]
        if rows == 1:  # A product of matrices would first copy all of `own`.
            np.dot(a[group], own, result[group])
        else:
            np.dot(a[group * rows : (group + 1) * rows], own, result[group * rows : (group + 1) * rows])
    return result


@_compiled_for(routines.inner_products)
def _inner_products(a: Array, b: Array, size: int) -> Array:
    count = len(b) // size
    rows = len(a) // count
    result = np.empty((len(a), size))
    for group in range(count):
        own = b[group * size : (group + 1) * size]
        if rows == 1:
            np.dot(own, a[group], result[group])
        else:
            np.dot(a[group * rows : (group + 1) * rows], own.T, result[group * rows : (group + 1) * rows])
    return result


@_compiled_for(routines.squared_gaps)
def _squared_gaps(a: Array, b: Array, size: int) -> Array:
    rows = len(a) // (len(b) // size)
    result = np.empty((len(a), size))
    for i in range(len(a)):
        first = i // rows * size
        for j in range(size):
            one, other = a[i], b[first + j]
            total = 0.0
            for axis in range(len(one)):
                total += (one[axis] - other[axis]) ** 2
            result[i, j] = total
    return result


@_compiled_for(routines.row_sums)
def _row_sums(a: Array) -> Array:
    result = np.empty((len(a), 1))
    for i in range(len(a)):
        total = 0.0
        for j in range(a.shape[1]):
            total += a[i, j]
        result[i, 0] = total
    return result


@_compiled_for(routines.segment_sums)
def _segment_sums(weights: Array, rows: Array, ends: Array) -> Array:
    result = np.zeros((len(ends) - 1, rows.shape[1]))
    for segment in range(len(result)):
        for i in range(ends[segment], ends[segment + 1]):
            total, weight, row = result[segment], weights[i], rows[i]
            for j in range(len(row)):
                total[j] += weight * row[j]
    return result


@_compiled_for(routines.segment_dots)
def _segment_dots(sums: Array, rows: Array, ends: Array) -> Array:
    result = np.empty(len(rows))
    for segment in range(len(sums)):
        for i in range(ends[segment], ends[segment + 1]):
            one, other = sums[segment], rows[i]
            total = 0.0
            for j in range(len(one)):
                total += one[j] * other[j]
            result[i] = total
    return result


@_compiled_for(routines.inverse_with_noise)
def _inverse_with_noise(cov: Array) -> tuple[Array, float]:
    k = len(cov)
    matrix = cov.copy()
    for i in range(k):
        matrix[i, i] += 1.0
    # LAPACK takes all by address, and reads the matrix transposed.
    side = np.full(1, _LOWER, np.uint8)
    size = np.full(1, k, np.int32)
    failed = np.zeros(1, np.int32)
    _potrf(side.ctypes, size.ctypes, matrix.ctypes, size.ctypes, failed.ctypes)
    if failed[0]:
        return np.full((k, k), np.nan), np.nan
    half_log_det = 0.0
    for i in range(k):
        half_log_det += np.log(matrix[i, i])
    _potri(side.ctypes, size.ctypes, matrix.ctypes, size.ctypes, failed.ctypes)
    for i in range(k):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    return matrix, half_log_det


@_compiled_for(routines.recurrence)
def _recurrence(matrices: Array, pushes: Array, backwards: bool) -> Array:
    size, _, count = matrices.shape
    result = pushes.copy()
    for states in result:
        for step in range(1, count):
            t = count - 1 - step if backwards else step
            for i in range(size):
                for j in range(size):
                    if backwards:
                        states[t, i] += matrices[j, i, t + 1] * states[t + 1, j]
                    else:
                        states[t, i] += matrices[i, j, t] * states[t - 1, j]
    return result


@_compiled_for(routines.for_looping)
def _for_looping(values: Array) -> Any:
    return values
