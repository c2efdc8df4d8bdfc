"""Pointwise emulators at a few of their sites, from which the others follow.

The error at n sites costs n³ to allow for. But a process that is smooth in x has only so many degrees of freedom
there, however dense the sites. Pivoted Cholesky picks sites until they leave next to no prior variance at the others,
and the runs can only lower that.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.suite import Suite

_LOST = 1e-3
"""The most χ² that interpolation may add to an output, summed over its sites."""
_CHECKED_RUNS = 8


class Interpolated(Suite):
    """For the `whole` suite. Each emulator's components at all its sites are those of its stand-in, times `weights`."""

    def __init__(self, whole: Suite, stand_ins: Sequence[Emulator], weights: Sequence[Array]) -> None:
        super().__init__(stand_ins)
        self._whole = whole
        self._weights = dict(zip(whole.emulators, weights, strict=True))

    @property
    def owners(self) -> None:
        return None

    def at_all_calls(self, components: Array) -> Array:
        parts = [block.own(components) @ weights for block, weights in zip(self, self._weights.values(), strict=True)]
        return self._whole.padded(parts)

    def pooled(self, values: Array) -> Array:
        parts = [
            np.bincount(weights.argmax(axis=0), values[block.calls], len(weights))
            for block, weights in zip(self._whole, self._weights.values(), strict=True)
        ]
        return np.concatenate(parts)

    def output_of(self, name: str, components: Any) -> Any:
        return self._whole.output_of(name, components @ self._weights[name])

    def directions(self) -> Array:
        offset = self._whole.patterns()[0]
        units = np.eye(np.prod(self.shape)).reshape(-1, *self.shape)
        return np.vstack([offset, self.expand(units) - offset])


def at_few_sites(suite: Suite) -> Suite:
    """The suite itself, unless every emulator of more than one call can be interpolated."""
    if suite.shape[1] < settings.INTERPOLATED_SITES:
        return suite
    stand_ins = []
    weights = []
    for emulator in suite.emulators.values():
        found = (emulator, np.ones((1, 1))) if len(emulator.signature.calls) == 1 else _stand_in(emulator)
        if not found:
            return suite
        stand_ins.append(found[0])
        weights.append(found[1])
    return Interpolated(suite, stand_ins, weights)


def _stand_in(emulator: Emulator) -> tuple[Emulator, Array] | None:
    """The emulator at r of its n sites, and the weights (r, n). None if that would save little or lose too much."""
    sites = emulator.signature.sites
    if not emulator.signature.pointwise or emulator.scatter:
        return None
    # Components are in units of the noise.
    tolerance = _LOST / (len(sites) * max(emulator.variances.sum(), 1.0))
    factor, order, rank, _ = lapack.dpstrf(emulator.site_correlation(sites), lower=1, tol=tolerance)
    if 2 * rank * len(emulator.variances) > len(sites):
        return None
    root = np.tril(factor[:, :rank])
    weights = solve_triangular(root[:rank], root.T, lower=True, trans="T")[:, np.argsort(order)]
    chosen = order[:rank] - 1
    if not (stand_in := emulator.at_sites(sites[np.sort(chosen)])):
        return None
    weights = weights[np.argsort(chosen)]
    # The bound on the variance says nothing of a trend.
    theta = emulator.inputs.theta[-_CHECKED_RUNS:]
    misses = stand_in.field.mean(theta) @ weights - emulator.field.mean(theta)
    return (stand_in, weights) if (misses**2).sum(axis=(1, 2)).max() < _LOST else None
