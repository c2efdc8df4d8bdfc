"""Pointwise emulators at a few of their sites, from which the others follow.

The error at n sites costs n³ to allow for. But a process that is smooth in x has only so many degrees of freedom
there, however dense the sites. Pivoted Cholesky picks sites until they leave next to no prior variance at the others,
and the runs can only lower that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.linalg import pivoted_cholesky
from pymc_adaptcal.emulator.suite import Suite

_LOST = 1e-3
"""The most χ² that interpolation may add to an output, summed over its sites."""
_CHECKED_RUNS = 8


class FewSites(NamedTuple):
    """An `emulator` at the r sites `chosen` of n. Its components times the `weights` (r, n) are those at all n."""

    emulator: Emulator
    chosen: Array
    weights: Array


class Interpolated(Suite):
    """Its blocks, shape and layout are those at the few sites. It expands to the output of the `whole` suite."""

    def __init__(self, whole: Suite, reduced: Sequence[FewSites]) -> None:
        super().__init__([own.emulator for own in reduced])
        self._whole = whole
        self._weights = {name: own.weights for name, own in zip(whole.emulators, reduced, strict=True)}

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
    reduced = []
    for emulator in suite.emulators.values():
        if len(emulator.signature.calls) == 1:
            reduced.append(FewSites(emulator, np.zeros(1, int), np.ones((1, 1))))
        elif found := few_sites(emulator):
            reduced.append(found)
        else:
            return suite
    return Interpolated(suite, reduced) if suite.shape[1] > len(reduced) else suite


def few_sites(emulator: Emulator) -> FewSites | None:
    """None if it would save little or lose too much."""
    sites = emulator.signature.sites
    if len(sites) < settings.INTERPOLATED_SITES or not emulator.signature.pointwise or emulator.scatter:
        return None
    # Components are in units of the noise.
    tolerance = _LOST / (len(sites) * max(emulator.variances.sum(), 1.0))
    root, pivots = pivoted_cholesky(emulator.site_correlation(sites), tolerance)
    if 2 * len(pivots) * len(emulator.variances) > len(sites):
        return None
    weights = solve_triangular(root[pivots], root.T, lower=True, trans="T")[np.argsort(pivots)]
    chosen = np.sort(pivots)
    if not (smaller := emulator.at_sites(sites[chosen])):
        return None
    # The bound on the variance says nothing of a trend.
    theta = emulator.inputs.theta[-_CHECKED_RUNS:]
    misses = smaller.field.mean(theta) @ weights - emulator.field.mean(theta)
    return FewSites(smaller, chosen, weights) if (misses**2).sum(axis=(1, 2)).max() < _LOST else None
