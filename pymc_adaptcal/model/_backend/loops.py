"""The primitives of `emulator/routines.py` for Numba, which knows few of NumPy's operations on stacks of matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address, overload, register_jitable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import routines

OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
"""Division by zero gives infinity, and a sum may be taken in any order."""


def _compiled_for(primitive: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    def register(loops: Callable[..., Any]) -> None:
        overload(primitive, jit_options=OPTIONS, strict=False)(lambda *kinds: loops)

    return register


def _fortran(library: str, name: str, n_arguments: int) -> Any:
    """A routine of SciPy's BLAS or LAPACK. Called by name, and not by address, it lets the caller be cached."""
    add_symbol(f"adaptcal_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"adaptcal_{name}", types.void(*[types.voidptr] * n_arguments))


# They take every argument by address, and read a C-ordered matrix as its transpose.
_gemm = _fortran("blas", "dgemm", 13)
_gemv = _fortran("blas", "dgemv", 11)
_potrf = _fortran("lapack", "dpotrf", 5)
_potri = _fortran("lapack", "dpotri", 5)
_AS_IT_IS, _TRANSPOSED, _LOWER = (np.array([ord(letter)], np.uint8) for letter in "NTL")
_ONE, _ZERO = np.ones(1), np.zeros(1)
_UNIT_STEP = np.ones(1, np.int32)


@register_jitable(**OPTIONS)
def _multiply(a: Array, b: Array, count: int, transposed: bool) -> Array:
    """In each of `count` groups of rows, a·b or a·bᵀ. Numba's own product takes far longer to compile."""
    a = np.ascontiguousarray(a)
    b = np.ascontiguousarray(b)
    rows = len(a) // count
    b_rows = len(b) // count
    result = np.empty((len(a), b_rows if transposed else b.shape[1]))
    sizes = np.empty((5, 1), np.int32)
    sizes[0, 0], sizes[1, 0], sizes[2, 0] = rows, result.shape[1], a.shape[1]
    sizes[3, 0], sizes[4, 0] = b.shape[1], b_rows
    m, n, k, width, height = sizes[0].ctypes, sizes[1].ctypes, sizes[2].ctypes, sizes[3].ctypes, sizes[4].ctypes
    turn = (_TRANSPOSED if transposed else _AS_IT_IS).ctypes
    one, zero, step = _ONE.ctypes, _ZERO.ctypes, _UNIT_STEP.ctypes
    for group in range(count):
        left, right, out = a[group * rows].ctypes, b[group * b_rows].ctypes, result[group * rows].ctypes
        if rows == 1:  # A product of matrices would first copy all of b.
            _gemv(turn, width, height, one, right, width, left, step, zero, out, step)
        else:
            _gemm(turn, _AS_IT_IS.ctypes, n, m, k, one, right, width, left, k, zero, out, n)
    return result


@_compiled_for(routines.product)
def _product(a: Array, b: Array) -> Array:
    return _multiply(a, b, len(b) // a.shape[1], False)


@_compiled_for(routines.inner_products)
def _inner_products(a: Array, b: Array, size: int) -> Array:
    return _multiply(a, b, len(b) // size, True)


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
    size = np.full(1, k, np.int32)
    failed = np.zeros(1, np.int32)
    _potrf(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, failed.ctypes)
    if failed[0]:
        return np.full((k, k), np.nan), np.nan
    half_log_det = 0.0
    for i in range(k):
        half_log_det += np.log(matrix[i, i])
    _potri(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, failed.ctypes)
    for i in range(k):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    return matrix, half_log_det


@_compiled_for(routines.chain_inverses)
def _chain_inverses(lags: Array) -> Array:
    result = np.zeros(lags.shape)
    for call in range(len(lags)):
        for i in range(lags.shape[1]):
            result[call, i, i] = 1.0
            for earlier in range(i):
                for j in range(earlier + 1):
                    result[call, i, j] += lags[call, i, earlier] * result[call, earlier, j]
    return result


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
