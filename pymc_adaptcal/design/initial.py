"""Maximin Latin hypercubes, plain or restricted to the field sites."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array

_PARTNERS = 32
_MAX_EXCHANGES = 1000


def maximin(
    n: int, p: int, rng: np.random.Generator, sites: Array | None = None, restricted: bool = True
) -> tuple[Array, Array | None]:
    """A space-filling design of n runs: θ in the open unit cube (n, p), and each run's site (n, d) or None.

    `sites` are the distinct field sites of a pointwise simulator. The design uses them evenly if
    `restricted`, and spans their bounding box if not. Either way it is a Latin hypercube in θ.
    """
    if sites is None:
        return _spread(_latin_hypercube(n, p, rng), p, rng), None
    low = sites.min(axis=0)
    width = np.ptp(sites, axis=0)
    varying = width > 0
    if restricted:
        scaled = (sites - low)[:, varying] / width[varying]
        chosen = _share_evenly(n, scaled, rng)
        design = _spread(np.hstack([_latin_hypercube(n, p, rng), scaled[chosen]]), p, rng)
        return design[:, :p], sites[chosen]
    columns = p + int(varying.sum())
    design = _spread(_latin_hypercube(n, columns, rng), columns, rng)
    inside = np.zeros((n, len(width)))
    inside[:, varying] = design[:, p:]
    return design[:, :p], low + width * inside


def _latin_hypercube(n: int, p: int, rng: np.random.Generator) -> Array:
    from skopt.sampler import Lhs  # Takes seconds to import.

    sampler = Lhs(lhs_type="centered", criterion=None)
    centres = np.array(sampler.generate([(0.0, 1.0)] * p, n, random_state=int(rng.integers(2**32))))
    # Keeping to the middle half of each stratum keeps runs apart, and out of a prior's far tails.
    return centres + rng.uniform(-0.25, 0.25, (n, p)) / n


def _share_evenly(n: int, sites: Array, rng: np.random.Generator) -> Array:
    """The site of each of n runs: whole rounds over all sites, then some that lie far apart."""
    rounds, remainder = divmod(n, len(sites))
    chosen = list(np.tile(np.arange(len(sites)), rounds))
    distance = np.full(len(sites), np.inf)
    site = rng.integers(len(sites))
    for _ in range(remainder):
        chosen.append(site)
        distance = np.minimum(distance, np.square(sites - sites[site]).sum(axis=1))
        site = distance.argmax()
    return rng.permutation(chosen)


def _spread(design: Array, movable: int, rng: np.random.Generator) -> Array:
    """Push the points apart by exchanging coordinates in the first `movable` columns, in place.

    Exchanges keep every column's values. They lower Σ distance⁻¹⁶, a smooth stand-in for the least distance.
    """
    n, columns = design.shape
    if n < 3 or columns < 2:
        return design
    squared = cdist(design, design, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    energy = _repulsion(squared)
    for _ in range(min(4 * n * columns, _MAX_EXCHANGES)):
        # Crowded points are tried most often, but not only they: moving another may make room.
        i = rng.integers(n) if rng.random() < 0.5 else (energy.sum(axis=1) * rng.random(n)).argmax()
        column = design[:, rng.integers(movable)]
        partners = rng.permutation(n)[:_PARTNERS]
        shift = np.square(column[partners, None] - column) - np.square(column[i] - column)
        shift[:, i] = shift[np.arange(len(partners)), partners] = 0.0
        own = squared[i] + shift
        theirs = squared[partners] - shift
        change = (_repulsion(own) - energy[i] + _repulsion(theirs) - energy[partners]).sum(axis=1)
        best = change.argmin()
        if change[best] < 0:
            j = partners[best]
            column[[i, j]] = column[[j, i]]
            for row, distances in ((i, own[best]), (j, theirs[best])):
                squared[row] = squared[:, row] = distances
                energy[row] = energy[:, row] = _repulsion(distances)
    return design


def _repulsion(squared_distance: Array) -> Array:
    # Squaring thrice is several times faster than a power of eight.
    return np.square(np.square(np.square(1.0 / squared_distance)))
