"""Whether chains have converged, and how far they are from the design's particles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.sampling.mixture import MAX_FITTED
from pymc_adaptcal.posterior.region import Basin

_MAX_ENTRIES = 500
"""ArviZ takes milliseconds for each entry, so of more than this many it gets only the slowest."""


class Convergence(NamedTuple):
    """The worst figures over the `variables`, for `draws` in all. They are NaN if a variable never moved."""

    r_hat: float
    ess: float
    divergences: float
    draws: int
    variables: int

    @property
    def wanted_ess(self) -> float:
        # Ask less of many variables: their least ESS is lower by chance, and another attempt costs far more.
        wanted = settings.WANTED_ESS if self.variables <= MAX_FITTED else settings.WANTED_ESS / 2
        return min(wanted, settings.WANTED_ESS_SHARE * self.draws)

    @property
    def mixed(self) -> bool:
        # Even independent draws give an r_hat a little over 1.01, in a short chain or for one of many variables.
        chance = (10.0 + 4.0 * math.log(self.variables)) / self.draws
        return self.ess >= self.wanted_ess and self.r_hat <= 1.0 + min(max(chance, 0.02), 0.05)

    @property
    def smooth(self) -> bool:
        return self.divergences <= settings.MAX_DIVERGENCES

    @property
    def passed(self) -> bool:
        return self.mixed and self.smooth


def judge(chains: Array, diverging: Array) -> Convergence:
    """Of draws by chain, draw and variable. The halves of a single chain are compared."""
    draws = chains.shape[0] * chains.shape[1]
    entries = chains.shape[2]
    r_hat = ess = np.nan
    if chains.shape[1] > (3 if len(chains) > 1 else 7) and np.ptp(chains, axis=(0, 1)).all():
        chains = chains[..., _slowest(chains)] if entries > _MAX_ENTRIES else chains
        halves = chains if len(chains) > 1 else chains[0, : draws // 2 * 2].reshape(2, draws // 2, -1)
        dims = ("chain", "draw", "entry")
        with np.errstate(all="ignore"):
            r_hat = az.rhat(xr.Dataset({"v": (dims, halves)}))["v"].values.max()
            ess = az.ess(xr.Dataset({"v": (dims, chains)}))["v"].values.min()
    return Convergence(float(r_hat), float(ess), float(diverging.mean()), draws, entries)


def _slowest(chains: Array) -> Array:
    """The entries whose mean, or whose spread, differs most between the halves of the chains."""
    halves = [half for chain in chains for half in np.array_split(chain, 2)]
    means = np.array([half.mean(axis=0) for half in halves])
    sds = np.array([half.std(axis=0) for half in halves])
    return np.argsort(sds.mean(axis=0) / np.hypot(means.std(axis=0), sds.std(axis=0)))[:_MAX_ENTRIES]


def particle_distance(points: Array, basins: Sequence[Basin]) -> float:
    """The largest Kolmogorov distance between a marginal of the draws `points` and that of the basins' particles."""
    weights = np.concatenate([np.full(len(b.points), np.exp(b.log_mass) / len(b.points)) for b in basins])
    weights = np.concatenate([weights / weights.sum(), np.full(len(points), -1.0 / len(points))])
    order = np.vstack([*(basin.points for basin in basins), points]).argsort(axis=0)
    return float(np.abs(weights[order].cumsum(axis=0)).max())
