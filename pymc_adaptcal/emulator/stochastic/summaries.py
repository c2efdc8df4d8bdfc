"""What the scatter is modelled in: the outputs themselves, or a few summaries of long ones."""

import math

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.spec.signature import Signature


def summarize(signature: Signature, outputs: Array, unit: Array, weights: Array) -> tuple[Basis, Array]:
    """The basis, and each run's values in it, in the outputs' `unit`.

    A long output keeps the means of blocks, and the clear principal components of what is left. Weaker ones would
    be chosen for these runs' own scatter, and so misstate that of the data.
    """
    shares = weights / weights.sum()
    offset = shares @ outputs
    size = outputs.shape[1]
    rows = (outputs - offset) / unit
    if size <= settings.MAX_WHOLE_SCATTER:
        return Basis(offset, np.diag(unit), np.zeros(size)), rows
    blocks = _blocks(signature)
    directions = (blocks == np.unique(blocks)[:, None]).astype(float)
    directions /= np.sqrt(directions.sum(axis=1, keepdims=True))
    values = rows @ directions.T
    rows -= values @ directions
    principal = _clear_components(rows * np.sqrt(shares)[:, None], 1.0 / (shares @ shares), size - len(directions))
    values = np.hstack([values, scores := rows @ principal.T])
    directions = np.vstack([directions, principal])
    rows -= scores @ principal
    return Basis(offset, directions * unit, np.einsum("m,mn,mn->n", shares, rows, rows) * unit**2), values


def _blocks(signature: Signature) -> Array:
    """Each value's block: a stretch of one part's first axis. A few series, such as species, stay apart."""
    labels: list[Array] = []
    quota = max(settings.SUMMARY_BLOCKS // len(signature.parts), 1)
    for part in signature.parts.values():
        shape = part.shape[signature.rowwise :]
        size = math.prod(shape)
        series = math.prod(shape[1:])
        series = series if 4 * series <= quota else 1
        row, column = np.divmod(np.arange(size), series)
        labels.append(len(labels) * quota + row * (quota // series) // (size // series) * series + column)
    return np.concatenate(labels)


def _clear_components(rows: Array, count: float, dimensions: int) -> Array:
    """Orthonormal directions that stand out of the Marchenko–Pastur bulk of `count` runs."""
    sizes, mixtures = np.linalg.eigh(rows @ rows.T)
    sizes = sizes[::-1]
    mixtures = mixtures[:, ::-1]
    edge = sizes[settings.SUMMARY_COMPONENTS :].sum() / max(dimensions, 1) * (1.0 + np.sqrt(dimensions / count)) ** 2
    least = max(settings.CLEAR_COMPONENT * edge, 1e-10 * sizes[0], 1e-6)
    kept = np.flatnonzero(sizes[: settings.SUMMARY_COMPONENTS] > least)
    return mixtures[:, kept].T @ rows / np.sqrt(sizes[kept, None])
