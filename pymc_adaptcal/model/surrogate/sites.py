"""A pointwise simulator's output at other sites, given the posterior's draws at its own."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator, Suite
from pymc_adaptcal.model.surrogate.groups import groups_of


def at_new_sites(emulator: Emulator, theta: Array, components: Array, sites: Array, rng: np.random.Generator) -> Array:
    """The output (S, len(sites), m) on the emulated scale, given draws of θ and of the field sites' components."""
    field = emulator.signature.sites
    rows = {site.tobytes(): row for row, site in enumerate(field + 0.0)}
    index = [rows.setdefault(site.tobytes(), len(rows)) for site in sites + 0.0]
    at, n = emulator.at(emulator.signature.calls.at(np.array([np.frombuffer(key) for key in rows]))), len(field)
    sds, (group,), results = np.sqrt(emulator.variances)[:, None], groups_of(Suite([emulator])), []
    for own, known in zip(theta, components, strict=True):
        mean, relative, _ = at.linearize(own)
        root = group.root(relative[:n, :n], np)
        cross = solve_triangular(root, relative[:n, n:], lower=True, check_finite=False)
        new = mean[:, n:] + solve_triangular(root, (known - mean[:, :n]).T, lower=True, check_finite=False).T @ cross
        values, vectors = np.linalg.eigh(relative[n:, n:] - cross.T @ cross)
        new += sds * (rng.standard_normal(new.shape) * np.sqrt(np.maximum(values, 0.0)) @ vectors.T)
        results.append(np.hstack([known, new]).T[index] @ emulator.basis.vectors + emulator.basis.offset)
    return np.array(results)
