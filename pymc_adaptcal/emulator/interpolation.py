"""Pointwise emulators at a few of their sites, from which the others follow.

The error at n sites costs n³ to allow for. But a process that is smooth in x has only so many degrees of freedom
there, however dense the sites. Pivoted Cholesky picks sites until they leave next to no prior variance at the others,
and the runs can only lower that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.suite import Suite

_LOST = 1e-3
"""The most χ² that interpolation may add to an output, summed over its sites."""
_CHECKED_RUNS = 8


class StandIn(NamedTuple):
    """An `emulator` at the r sites `chosen` of n. Its components times the `weights` (r, n) are those at all n."""

    emulator: Emulator
    chosen: Array
    weights: Array


class Interpolated(Suite):
    """Its blocks, shape and layout are the stand-ins'. The output that it expands to is that of the `whole` suite."""

    def __init__(self, whole: Suite, stand_ins: Sequence[StandIn]) -> None:
        super().__init__([stand_in.emulator for stand_in in stand_ins])
        self._whole = whole
        self._weights = {name: own.weights for name, own in zip(whole.emulators, stand_ins, strict=True)}

    @property
    def owners(self) -> None:
        return None

    def at_all_calls(self, components: Array) -> Array:
        parts = [block.own(components) @ weights for block, weights in zip(self, self._weights.values(), strict=True)]
        return self._whole.padded(parts)

    def variances_of(self, name: str, relative: Any) -> Any:
        weights = self._weights[name]
        return ((relative @ weights) * weights).sum(axis=0)

    def output_of(self, name: str, components: Any) -> Any:
        return self._whole.output_of(name, components @ self._weights[name])

    def directions(self) -> Array:
        offset = self._whole.patterns()[0]
        units = np.eye(np.prod(self.shape)).reshape(-1, *self.shape)
        return np.vstack([offset, self.expand(units) - offset])


def at_few_sites(suite: Suite) -> Suite:
    """The suite itself, unless every emulator of more than one call can be interpolated."""
    stand_ins = []
    for emulator in suite.emulators.values():
        if len(emulator.signature.calls) == 1:
            stand_ins.append(StandIn(emulator, np.zeros(1, int), np.ones((1, 1))))
        elif found := stand_in(emulator):
            stand_ins.append(found)
        else:
            return suite
    return Interpolated(suite, stand_ins) if suite.shape[1] > len(stand_ins) else suite


def stand_in(emulator: Emulator) -> StandIn | None:
    """None if it would save little or lose too much."""
    sites = emulator.signature.sites
    if len(sites) < settings.INTERPOLATED_SITES or not emulator.signature.pointwise or emulator.scatter:
        return None
    # Components are in units of the noise.
    tolerance = _LOST / (len(sites) * max(emulator.variances.sum(), 1.0))
    factor, pivots, rank, _ = lapack.dpstrf(emulator.site_correlation(sites), lower=1, tol=tolerance)
    if 2 * rank * len(emulator.variances) > len(sites):
        return None
    pivots -= 1
    root = np.tril(factor[:, :rank])
    pivoted = solve_triangular(root[:rank], root.T, lower=True, trans="T")
    # Back from the pivots' order to that of the sites, on both axes.
    weights = pivoted[np.ix_(np.argsort(pivots[:rank]), np.argsort(pivots))]
    chosen = np.sort(pivots[:rank])
    if not (smaller := emulator.at_sites(sites[chosen])):
        return None
    # The bound on the variance says nothing of a trend.
    theta = emulator.inputs.theta[-_CHECKED_RUNS:]
    misses = smaller.field.mean(theta) @ weights - emulator.field.mean(theta)
    return StandIn(smaller, chosen, weights) if (misses**2).sum(axis=(1, 2)).max() < _LOST else None
