"""Values that runs left out, filled so that each output is emulated from just the runs that have it.

A value that comes out as predicted leaves the predictions as they were. So with each gap at its conditional mean,
one factorisation of all runs gives every output the mean that its own runs would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array


class Filled(NamedTuple):
    """`outputs` (M, m) without gaps, their `variances` if known, and the `jacobians` (M, m, p) that suit them."""

    outputs: Array
    variances: Array | None
    jacobians: Array | None


def roughly_filled(outputs: Array, jacobians: Array | None = None) -> Filled:
    """With each output's median in its gaps, and no slope. One that no run has gets that of the last that some has."""
    gaps = np.isnan(outputs)
    known = ~gaps.all(axis=0)
    medians = np.nanmedian(outputs[:, known], axis=0)[np.maximum(known.cumsum() - 1, 0)]
    slopes = None if jacobians is None else np.where(gaps[..., None], 0.0, jacobians)
    return Filled(np.where(gaps, medians, outputs), gaps * np.nanvar(outputs), slopes)


def fill(precision: Callable[[Array], Array], rows: Array, gaps: Array, sizes: Array, variances: Array) -> None:
    """Put the conditional mean in the `gaps` of `rows` (N, m), and its variance in those of `variances` (M, m).

    The first M rows are values, and any others derivatives. Column j has the covariance `sizes[j]`·P⁻¹, and
    `precision` gives chosen rows of P. For gaps g and known rows k, the mean is −P_gg⁻¹·P_gk·y_k, about the known
    values' average. A column without any known row is left as it is.
    """
    lacking = np.flatnonzero((gaps & ~gaps.all(axis=0)).any(axis=1))
    if not len(lacking):
        return
    of_lacking = precision(lacking)
    is_value = np.arange(len(rows)) < len(variances)
    patterns, index = np.unique(gaps, axis=1, return_inverse=True)
    for pattern, missing in enumerate(patterns.T):
        if missing.all() or not missing.any():
            continue
        columns = np.flatnonzero(index.ravel() == pattern)
        own = of_lacking[missing[lacking]]
        cov = np.linalg.pinv(own[:, missing], hermitian=True)
        level = np.outer(is_value, rows[np.ix_(is_value & ~missing, columns)].mean(axis=0))
        known = rows[np.ix_(~missing, columns)] - level[~missing]
        rows[np.ix_(missing, columns)] = level[missing] - cov @ (own[:, ~missing] @ known)
        variances[np.ix_(missing[is_value], columns)] = np.outer(cov.diagonal()[is_value[missing]], sizes[columns])
