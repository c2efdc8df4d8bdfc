"""Whitened data, turned so that few of them depend on the emulators' components.

A rotation of the data that depend on one call changes no density. So however long the output, each call needs only
about as many rows as it has components.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_adaptcal.arrays import Array

_MANY_ROWS = 60
"""Fewer rows of several calls are quicker to factorise together than strand by strand."""


class Reduced(NamedTuple):
    """`outside` is the sum of squares of the data that were left out. Each row has one of `owners` and of `strands`."""

    data: Any
    design: Array
    outside: Any
    owners: Array
    strands: Array


class RowsByCall:
    """The rows of the data and the design, each of which belongs to the call in `owners`."""

    def __init__(self, owners: Array) -> None:
        self._owners = owners
        self._calls, counts = np.unique(owners, return_counts=True)
        filled = np.arange(counts.max()) < counts[:, None]
        self._table = np.full(filled.shape, len(owners))
        self._table[filled] = np.argsort(owners, kind="stable")

    def reduced_once(self, data: Any, design: Array, sds: Array | None) -> Reduced:
        """For a constant design. With `sds` (N, J), the components' at each call, it also looks for strands."""
        shorter = len(self._calls) * design.shape[1] < len(design)
        unchanged = Reduced(data, design, pt.zeros(()), self._owners, np.zeros(len(design), int))
        few_rows = len(self._calls) == 1 or len(design) <= _MANY_ROWS
        if sds is not None and len(sds) > 1 and few_rows:
            sds = None
        if not shorter and sds is None:
            return unchanged
        axes, reduced = np.linalg.qr(self._by_call(design, np))
        turn = None if sds is None else _common_axes(reduced * sds[self._calls, None])
        if turn is None and not shorter:
            return unchanged
        count, width = reduced.shape[:2]
        strands = np.zeros(count * width, int)
        if turn is not None:
            axes = axes @ turn
            reduced = turn.T @ reduced
            strands = np.tile(np.arange(width), count)
        if count == 1:
            inside = data @ axes[0]
            outside = data - axes[0] @ inside
        else:
            table = self._by_call(data, pt)
            inside = (table[:, :, None] * axes).sum(axis=1)
            outside = table - (axes * inside[:, None]).sum(axis=2)
        design = reduced.reshape(count * width, -1)
        return Reduced(inside.ravel(), design, (outside**2).sum(), self._calls.repeat(width), strands)

    def reduced_each_time(self, data: Any, design: Any, width: int) -> tuple[Any, Any, Array]:
        """For a design of `width` columns that changes: the data, the design and their owners."""
        count = len(self._calls)
        if count * (width + 1) >= len(self._owners):
            return data, design, self._owners
        table = self._by_call(pt.concatenate([design, data[:, None]], axis=1), pt)
        # The density depends only on the products of the table's columns, which all lie along these axes. So its
        # gradient is exact with the axes held fixed.
        axes = disconnected_grad(pt.linalg.qr(table, mode="economic")[0])
        rows = (axes.mT @ table).reshape((count * (width + 1), width + 1))
        return rows[:, width], rows[:, :width], self._calls.repeat(width + 1)

    def _by_call(self, values: Any, xp: Any) -> Any:
        """Rows as a table (calls, rows of each, ...), padded with zeros."""
        if len(self._table) == 1:
            return values[None]
        return xp.concatenate([values, xp.zeros_like(values[:1])])[self._table]


def _common_axes(loadings: Array) -> Array | None:
    """If all calls' `loadings` (calls, k, J) are multiples of one matrix, its principal axes (k, k).

    Along those, the emulator's error in the data is independent from axis to axis, also between calls.
    """
    first = loadings[0]
    if not first.any():
        return None
    multiples = np.tensordot(loadings, first, 2) / np.vdot(first, first)
    alike = np.abs(loadings - multiples[:, None, None] * first).max() <= 1e-12 * np.abs(loadings).max()
    return np.linalg.svd(first).U if alike else None
