"""The roots of several frames, applied together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.sampling.frames import MAX_DENSE
from pymc_adaptcal.posterior.laplace import Laplace


class DenseRoots:
    """The maps of `Laplace`, each as one product. In few dimensions, the number of NumPy's calls is the cost."""

    def __init__(self, roots: Sequence[Laplace]) -> None:
        identity = np.eye(len(roots[0].scales))
        self._colors = np.array([root.color(identity) for root in roots])
        self._whitens = np.array([root.whiten(identity) for root in roots])
        if len(roots) == 1:
            self._colors = self._colors[0]
            self._whitens = self._whitens[0]

    def color(self, scores: Array) -> Array:
        return scores @ self._colors

    def whiten(self, steps: Array) -> Array:
        return steps @ self._whitens

    def pull(self, gradients: Array) -> Array:
        return gradients @ self._colors.mT

    def push(self, gradients: Array) -> Array:
        return gradients @ self._whitens.mT


def stacked(roots: Sequence[Laplace]) -> DenseRoots | Laplace:
    """One root that takes rows (K, S, d), and treats each of the K sets as its own root would."""
    if len(roots[0].scales) <= MAX_DENSE:
        return DenseRoots(roots)
    if len(roots) == 1:
        return roots[0]
    rank = max(len(root.sds) for root in roots)
    return replace(
        roots[0],
        scales=np.array([root.scales for root in roots])[:, None],
        axes=np.array([np.pad(root.axes, [(0, 0), (0, rank - len(root.sds))]) for root in roots]),
        sds=np.array([np.pad(root.sds, (0, rank - len(root.sds)), constant_values=1.0) for root in roots])[:, None],
    )
