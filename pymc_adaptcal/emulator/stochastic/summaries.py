"""What the scatter is modelled in: the outputs themselves, or a few summaries of long ones."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis

MAX_SUMMARIES = 64
_MAX_PRINCIPAL = 24
_CLEAR = 8.0
"""A principal component is kept if its variance is so many times the median one's."""


def summarize(outputs: Array, unit: Array, weights: Array) -> tuple[Basis, Array]:
    """The basis, and each run's values in it, in the outputs' `unit`.

    Long outputs keep their clear principal components, then their slowest cosines. Weaker components would be
    chosen for this sample's own scatter, and so overstate that of the data.
    """
    shares = weights / weights.sum()
    offset, size = shares @ outputs, outputs.shape[1]
    rows = (outputs - offset) / unit
    if size <= MAX_SUMMARIES:
        return Basis(offset, np.diag(unit), np.zeros(size)), rows
    roots = np.sqrt(shares)
    sizes, mixtures = np.linalg.eigh(rows @ rows.T * roots * roots[:, None])
    sizes, mixtures = sizes[::-1][:size], mixtures[:, ::-1]
    count = np.clip(np.sum(sizes > _CLEAR * max(np.median(sizes), 1e-14 * sizes[0])), 1, _MAX_PRINCIPAL)
    cosines = np.cos(np.pi * np.outer(np.arange(MAX_SUMMARIES - count), np.arange(size) + 0.5) / size)
    directions = np.linalg.qr(np.vstack([mixtures[:, :count].T * roots @ rows, cosines]).T).Q.T
    values = rows @ directions.T
    rows -= values @ directions
    return Basis(offset, directions * unit, np.einsum("m,mn,mn->n", shares, rows, rows) * unit**2), values
