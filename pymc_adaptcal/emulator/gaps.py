"""Values that runs left out, filled so that each output is emulated from just the runs that have it.

A value that comes out as predicted leaves the predictions as they were. So with each gap at its conditional mean,
one factorisation of all runs gives every output the mean that its own runs would.
"""

from dataclasses import replace

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.training import Training


def roughly_filled(outputs: Array) -> Array:
    """With each output's median in its gaps. One that no run has gets the median of the last that some run has."""
    known = ~np.isnan(outputs).all(axis=0)
    medians = np.nanmedian(outputs[:, known], axis=0)[np.maximum(known.cumsum() - 1, 0)]
    return np.where(np.isnan(outputs), medians, outputs)


def filled(emulator: Emulator, ids: Array, outputs: Array) -> tuple[Array, Array]:
    """The outputs (M, m) of the runs `ids` with their gaps filled, and the variance of each value.

    `emulator` is of the same runs, with anything in the gaps: only its correlations matter.
    """
    order = np.argsort(emulator.ids)[np.argsort(np.argsort(ids))]
    relative = emulator.leave_one_out(full=True).relative[np.ix_(order, order)]
    precision = relative / np.outer(relative.diagonal(), relative.diagonal())
    values, variances = roughly_filled(outputs), np.zeros(outputs.shape)
    sizes = emulator.variances @ emulator.basis.vectors**2
    patterns, index = np.unique(np.isnan(outputs), axis=1, return_inverse=True)
    for pattern, gaps in enumerate(patterns.T):
        columns = np.flatnonzero(index.ravel() == pattern)
        if gaps.all():
            variances[:, columns] = np.nanvar(outputs)
        elif gaps.any():
            cov = np.linalg.pinv(precision[np.ix_(gaps, gaps)], hermitian=True)
            known = outputs[np.ix_(~gaps, columns)]
            level = known.mean(axis=0)
            values[np.ix_(gaps, columns)] = level - cov @ (precision[np.ix_(gaps, ~gaps)] @ (known - level))
            variances[np.ix_(gaps, columns)] = np.outer(cov.diagonal(), sizes[columns])
    return values, variances


def with_gaps(basis: Basis, runs: Training) -> Basis:
    """An output that most of the best runs lack stays as uncertain as it is in their gaps."""
    if runs.gap_variances is None:
        return basis
    best = np.argsort(runs.excess, kind="stable")[: 2 * runs.signature.n_params + 2]
    return replace(basis, leftover=basis.leftover + np.median(runs.gap_variances[best], axis=0))
