"""A pointwise simulator's output at other sites, given the posterior's draws at its own."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator, Suite
from pymc_adaptcal.emulator.interpolation import few_sites
from pymc_adaptcal.emulator.linalg import pivoted_root
from pymc_adaptcal.model.surrogate.groups import groups_of


def at_new_sites(emulator: Emulator, theta: Array, components: Array, sites: Array, rng: np.random.Generator) -> Array:
    """The output (S, len(sites), m) on the emulated scale, given draws of θ and of the field sites' components."""
    if emulator.scatter:
        return _realisations(emulator, theta, sites, rng)
    if few := few_sites(emulator):  # A draw at the other sites may only follow from these, and then says no more.
        emulator = few.emulator
        components = components[..., few.chosen]
    field = emulator.signature.sites
    rows = {site.tobytes(): row for row, site in enumerate(field + 0.0)}
    index = [rows.setdefault(site.tobytes(), len(rows)) for site in sites + 0.0]
    at = emulator.at(emulator.signature.calls.at(np.array([np.frombuffer(key) for key in rows])))
    n = len(field)
    sds = np.sqrt(emulator.variances)[:, None]
    (group,) = groups_of(Suite([emulator]))
    results = []
    for own, known in zip(theta, components, strict=True):
        mean, relative, _ = at.linearize(own)
        root = group.root(relative[:n, :n], np)
        cross = solve_triangular(root, relative[:n, n:], lower=True, check_finite=False)
        new = mean[:, n:] + solve_triangular(root, (known - mean[:, :n]).T, lower=True, check_finite=False).T @ cross
        values, vectors = np.linalg.eigh(relative[n:, n:] - cross.T @ cross)
        new += sds * (rng.standard_normal(new.shape) * np.sqrt(np.maximum(values, 0.0)) @ vectors.T)
        results.append(np.hstack([known, new]).T[index] @ emulator.basis.vectors + emulator.basis.offset)
    return np.array(results)


def _realisations(emulator: Emulator, theta: Array, sites: Array, rng: np.random.Generator) -> Array:
    """A new run of a stochastic simulator shares none of its scatter with those behind the data."""
    assert emulator.scatter
    at = emulator.at(emulator.signature.calls.at(sites))
    sds = np.sqrt(emulator.variances)
    results = []
    for own in theta:
        mean, relative, _ = at.linearize(own)
        root = pivoted_root(relative)
        scatter = emulator.scatter.root(at.calls.query(own[None]))
        components = mean.T + sds * (root @ rng.standard_normal((root.shape[1], len(sds))))
        components += np.vecdot(scatter, rng.standard_normal((len(sites), 1, emulator.scatter.rank)))
        results.append(components @ emulator.basis.vectors + emulator.basis.offset)
    return np.array(results)
