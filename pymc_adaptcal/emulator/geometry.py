"""What makes a field's cells alike or near, as far as its shape and its prior tell.

A solver answers to a cell much as it does to that cell's neighbours, and an output answers most to the cells around it.
`smoothers` let the emulator use the first, and `patches` and `windows` the second.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, idctn
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.signature import Signature

_CLUSTERS_PER_PATCH = 5
_BULK = 4.65
"""The width of the central 98% of a normal distribution, which `Scale` maps to 1."""


class Smoother(NamedTuple):
    """A symmetric linear map of rows of values at these `cells`."""

    cells: Array
    apply: Callable[[Array], Array]


class CellGroup(NamedTuple):
    """A parameter, or a program's group of them: its `cells` among θ, and the shape of their grid."""

    cells: Array
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Of a simulator's θ, from its prior's `draws` (S, p)."""

    signature: Signature
    draws: Array

    @cached_property
    def scale(self) -> Scale:
        """Cells that are alike get the same logarithm and width, since chance differences would roughen a field."""
        positive = self.draws.min(axis=0) > 0
        logs = np.log(np.where(positive, self.draws, 1.0))
        gain = np.where(positive, np.abs(_skewness(self.draws)) - np.abs(_skewness(logs)), -np.inf)
        chance = 3.0 * np.sqrt(6.0 / len(self.draws))
        log = gain > chance
        for cells, _ in self._parts:
            unclear = cells[np.abs(gain[cells]) <= chance]
            log[unclear] = positive[cells].any() and np.mean(gain[cells][positive[cells]]) > 0
        values = np.where(log, logs, self.draws)
        varies = np.ptp(values, axis=0) > 0
        sds = np.where(varies, values.std(axis=0), 1.0)
        for cells, _ in self._parts:
            cells = cells[varies[cells]]
            if len(cells) and np.ptp(log[cells] * 1) == 0 and sds[cells].max() < 5.0 * np.quantile(sds[cells], 0.1):
                sds[cells] = np.median(sds[cells])
        return Scale(log, values.mean(axis=0), _BULK * sds)

    @cached_property
    def smoothers(self) -> list[Smoother]:
        """For each part: none at all, blurs along its grid, and powers of its prior's covariance."""
        smoothers = []
        for part, modes in zip(self._parts, self._modes, strict=True):
            smoothers.append(Smoother(part.cells, lambda rows: rows))
            smoothers += [Smoother(part.cells, partial(_blurred, gains)) for gains in _blurs(part.shape)]
            if modes:
                sds, axes = modes
                smoothers += [Smoother(part.cells, partial(_along, axes, sds**power)) for power in (1, 2)]
        return smoothers

    @cached_property
    def patches(self) -> Array:
        """Each cell's patch, numbered from 0."""
        return self._clustered(settings.FIELD_PATCHES)

    @cached_property
    def windows(self) -> tuple[Array, Array]:
        """Each cell's small cluster, and the weights (patches, clusters) of those in and around each patch."""
        labels = self._clustered(settings.FIELD_PATCHES * _CLUSTERS_PER_PATCH)
        windows = np.zeros((self.patches.max() + 1, labels.max() + 1))
        for (cells, _), places in zip(self._parts, self._places, strict=True):
            own = np.unique(labels[cells])
            patches = np.unique(self.patches[cells])
            if len(cells) < 2 * settings.MIN_PART:  # A few single values, which may act together with any cell.
                windows[:, own] = 0.3
            centres = np.array([places[labels[cells] == label].mean(axis=0) for label in own])
            for patch in patches:
                squares = np.sum((centres - places[self.patches[cells] == patch].mean(axis=0)) ** 2, axis=1)
                nearest = np.argsort(squares, kind="stable")[: 5 * _CLUSTERS_PER_PATCH]
                windows[patch, own[nearest]] = np.exp(-3.0 * squares[nearest] / (squares[nearest].max() + 1e-12))
        return labels, windows

    def _clustered(self, count: int) -> Array:
        """Labels for about so many clusters, none of which reaches over two parts."""
        labels = np.zeros(self.signature.n_params, int)
        shares = np.sqrt([len(part.cells) for part in self._parts])
        first = 0
        for part, places, share in zip(self._parts, self._places, shares / shares.sum(), strict=True):
            labels[part.cells] = first + clusters(places, max(round(share * count), count // settings.FIELD_PATCHES))
            first = labels[part.cells].max() + 1
        return labels

    @cached_property
    def _places(self) -> list[Array]:
        """Where each part's cells lie. On a mesh, those are near each other that covary under the prior."""
        return [
            unit_rows((modes[0] * modes[1].T)[:, : settings.PLACING_AXES])
            if modes and len(part.shape) == 1
            else np.indices(part.shape, float).reshape(len(part.shape), -1).T
            for part, modes in zip(self._parts, self._modes, strict=True)
        ]

    @cached_property
    def _parts(self) -> list[CellGroup]:
        parts = sorted(declared_parts(self.signature), key=lambda part: -len(part.cells))
        count = min(sum(len(part.cells) >= settings.MIN_PART for part in parts), settings.MAX_PARTS - 1)
        if count == len(parts):
            return parts
        rest = np.sort(np.concatenate([part.cells for part in parts[count:]]))
        return [*parts[:count], CellGroup(rest, rest.shape)]

    @cached_property
    def _modes(self) -> list[tuple[Array, Array] | None]:
        """For each part, its prior's relative sds and principal axes, or None if its cells are independent."""
        scaled = self.scale(self.draws)
        found: list[tuple[Array, Array] | None] = []
        for cells, _ in self._parts:
            own = scaled[:, cells]
            variances, mixtures = np.linalg.eigh(own @ own.T)
            # Independent cells reach the edge of Marchenko and Pastur's law.
            edge = own.var(axis=0).max() * (np.sqrt(len(own)) + np.sqrt(len(cells))) ** 2
            kept = np.flatnonzero(variances > 1e-10 * variances[-1])[::-1][: settings.SMOOTHING_AXES]
            sds = np.sqrt(variances[kept])
            found.append((sds / sds[0], (mixtures[:, kept] / sds).T @ own) if variances[-1] > 1.2 * edge else None)
        return found


def declared_parts(signature: Signature) -> Iterator[CellGroup]:
    if catalogue := signature.catalogue:
        groups = np.array(catalogue.parameter_groups)
        for group in np.unique(groups):
            cells = np.flatnonzero(groups == group)
            yield CellGroup(cells, cells.shape)
        return
    for cells in signature.unpack(np.arange(signature.n_params)).values():
        yield CellGroup(np.ravel(cells).astype(int), np.squeeze(cells).shape or (1,))


def unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def clusters(places: Array, count: int) -> Array:
    """Labels from 0 for at most `count` clusters of rows, by k-means from a farthest-first start."""
    centres = places[:1]
    gaps = cdist(places, centres)[:, 0]
    while len(centres) < count and gaps.max() > 0:
        centres = np.vstack([centres, places[gaps.argmax()]])
        gaps = np.minimum(gaps, cdist(places, centres[-1:])[:, 0])
    for _ in range(10):
        labels = np.unique(cdist(places, centres).argmin(axis=1), return_inverse=True)[1]
        centres = np.array([places[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
    return labels


def _skewness(draws: Array) -> Array:
    deviations = draws - draws.mean(axis=0)
    deviations /= np.maximum(deviations.std(axis=0), 1e-300)
    return np.einsum("sp,sp,sp->p", deviations, deviations, deviations) / len(draws)


def _blurs(shape: tuple[int, ...]) -> list[Array]:
    """The gains of Gaussian blurs in the cosine basis, from over a cell or two to over a third of the grid."""
    longest = max(shape)
    count = int(np.clip(np.log2(longest / 3), 0, settings.FIELD_BLURS))
    squares = sum((np.indices(shape)[axis] / size) ** 2 for axis, size in enumerate(shape))
    return [np.exp(-0.5 * squares / cut**2) for cut in np.geomspace(3 / longest, 0.5, count)]


def _blurred(gains: Array, rows: Array) -> Array:
    axes = tuple(range(1, gains.ndim + 1))
    waves = dctn(rows.reshape(len(rows), *gains.shape), axes=axes, norm="ortho")
    waves *= gains
    return idctn(waves, axes=axes, norm="ortho", overwrite_x=True).reshape(rows.shape)


def _along(axes: Array, gains: Array, rows: Array) -> Array:
    return (rows @ axes.T * gains) @ axes
