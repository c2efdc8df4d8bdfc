"""The discrepancy in NumPy: where it is measured, and draws of it elsewhere given what was measured."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.linalg import pivoted_cholesky
from pymc_adaptcal.model.discrepancy import kalman


@dataclass(frozen=True, eq=False)
class Locations:
    """N measurements: their `places` (N, d), and the number of the independent `series` that each is in."""

    places: Array
    series: Array

    def __len__(self) -> int:
        return len(self.series)

    def joined(self, other: "Locations") -> "Locations":
        return Locations(np.vstack([self.places, other.places]), np.concatenate([self.series, other.series]))

    @property
    def on_a_line(self) -> bool:
        return self.places.shape[1] == 1

    @cached_property
    def order(self) -> Array:
        """Series by series, each along its first coordinate."""
        return np.lexsort((self.places[:, 0], self.series))

    @cached_property
    def ranks(self) -> Array:
        """The inverse of `order`."""
        return np.argsort(self.order)

    @cached_property
    def groups(self) -> list[Array]:
        """The points of each series."""
        return np.split(self.order, 1 + np.flatnonzero(np.diff(self.series[self.order])))

    @cached_property
    def _distances(self) -> tuple[Array, Array]:
        last = np.append(np.diff(self.series[self.order]) != 0, True)
        return np.where(last, 0.0, np.diff(self.places[self.order, 0], append=0.0)), last

    def steps(self, length: Any, xp: Any = np) -> Any:
        """The Kalman filter's, from the `length` (N,) at each point. Both are in `order`."""
        distances, last = self._distances
        return xp.minimum(np.sqrt(3.0) * distances / length + kalman.BREAK * last, kalman.BREAK)


def matern(places: Any, length: Any, xp: Any = np) -> Any:
    """The correlations (..., n, n) of places (..., n, d), for lengths that broadcast against them."""
    scaled = places / length
    # The small constant keeps the slope finite where two places are the same.
    r = xp.sqrt(3.0 * ((scaled[..., :, None, :] - scaled[..., None, :, :]) ** 2).sum(axis=-1) + 1e-30)
    return (1.0 + r) * xp.exp(-r)


def given_data(
    old: Locations, both: Locations, residuals: Array, noise: Array, sd: Array, length: Array, rng: np.random.Generator
) -> Array:
    """A draw of δ at the points that follow `old` in `both`, given δ + noise = `residuals` at the old ones.

    `sd` and `length` (N, d) are at both. A draw from the prior is moved by the kriging of what it misses:
    f + R·(R + nugget)⁻¹·(residuals − f − ε), in units of `sd`.
    """
    count = len(old)
    unit = np.hypot(sd[:count], 1e-10 * noise)
    residuals = residuals / unit
    nugget = (noise / unit) ** 2
    found = np.empty(len(both))
    if not both.on_a_line:
        for rows in both.groups:
            known = rows[rows < count]
            rows = np.concatenate([known, rows[rows >= count]])
            found[rows] = kriged(matern(both.places[rows], length[rows]), nugget[known], residuals[known], rng)
        return (sd * found)[count:]
    steps = both.steps(length[both.order, 0])
    found = kalman.draw(steps, rng)[both.ranks]
    if not count:
        return sd * found
    misses = residuals - found[:count] - rng.normal(0.0, np.sqrt(nugget))
    weights = np.zeros(len(both))
    weights[old.order] = kalman.solve(old.steps(length[old.order, 0]), nugget[old.order], misses[old.order])
    return (sd * (found + kalman.correlate(steps, weights[both.order])[both.ranks]))[count:]


def kriged(cov: Array, variance: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """A draw from N(0, `cov`), given that its first entries, with noise of this `variance`, came to `residuals`."""
    count = len(residuals)
    # A smooth process has a singular covariance, which a pivoted factorisation takes as it is.
    root, pivots = pivoted_cholesky(cov)
    found = root @ rng.standard_normal(len(pivots))
    if not count:
        return found
    misses = residuals - found[:count] - rng.normal(0.0, np.sqrt(variance))
    return found + cov[:, :count] @ cho_solve(cho_factor(cov[:count, :count] + np.diag(variance)), misses)
