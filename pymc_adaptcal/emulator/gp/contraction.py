"""What the runs explain at the field sites, for one θ and with its pullback: the inner loop of NUTS.

Each class maps the θ factor of the correlation with each run (M,) to the mean's departure from the trend
(J, n), the correlation that the runs explain (n, n), and a pullback.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy.linalg import blas, block_diag, solve_triangular
from scipy.sparse import csr_array

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.linalg import inverse_cholesky
from pymc_adaptcal.emulator.predictor import Pullback

Contraction = Callable[[Array], tuple[Array, Array, Pullback]]


class ByRun:
    """For any runs, in O(n·M²)."""

    def __init__(self, process: ConditionedGP, to_runs: Array) -> None:
        self._process, self._to_runs = process, to_runs

    def __call__(self, radial: Array) -> tuple[Array, Array, Pullback]:
        process = self._process
        w = process.whiten(radial * self._to_runs + process.correlation.constant)

        def pullback(d_mean: Array, d_left: Array) -> Array:
            d_w = d_mean.T @ process.innovations.T - d_left @ w
            d_rows = blas.dtrmm(1.0, process.inverse_factor, d_w.T, lower=1, trans_a=1, overwrite_b=1).T
            return np.vecdot(d_rows.T, self._to_runs.T)

        return (w @ process.innovations).T, w @ w.T, pullback


class BySite:
    """For runs that share U sites, in O(M² + n·U·M): the inverse factor's rows are summed by site first."""

    def __init__(self, process: ConditionedGP, to_sites: Array, index: Array) -> None:
        """`to_sites` (n, U) are the correlations with the runs' distinct sites, and `index` says which each has."""
        self._to_sites, self._index, self._innovations = to_sites, index, process.innovations
        self._order = np.argsort(index, kind="stable")
        self._rows = np.ascontiguousarray(process.inverse_factor.T)
        self._level = process.correlation.constant * self._rows.sum(axis=0)
        self._sums = csr_array((np.ones(len(index)), (index, np.arange(len(index)))))

    def __call__(self, radial: Array) -> tuple[Array, Array, Pullback]:
        sums = copy(self._sums)  # nutpie's threads share this object.
        sums.data = radial[self._order]
        w = self._to_sites @ (sums @ self._rows) + self._level

        def pullback(d_mean: Array, d_left: Array) -> Array:
            d_sums = (d_mean @ self._to_sites).T @ self._innovations.T - (self._to_sites.T @ d_left) @ w
            return np.vecdot(d_sums[self._index], self._rows)

        return (w @ self._innovations).T, w @ w.T, pullback


class ByPairOfSites:
    """For runs spread evenly over U sites, in O(M² + n·U²): the inverse correlation is summed by pair of sites.

    An explicit inverse loses digits. Whitening each site's runs among themselves first takes out the loss that
    comes from runs with nearly the same θ, and `rounding` estimates the error that is left in a correlation.
    Each site gets as many slots as the busiest has runs, so that every sum is one batched product. The kernel's
    constant and each component's innovations ride along as further sites, of one slot whose weight is 1.
    """

    def __init__(self, process: ConditionedGP, to_sites: Array, index: Array) -> None:
        counts, n_runs = np.bincount(index), len(index)
        riders = np.vstack([process.correlation.constant * process.inverse_factor.sum(axis=1), process.innovations.T])
        shape, self._n_sites = (len(counts) + len(riders), counts.max()), len(to_sites)
        self._to_sites = block_diag(np.column_stack([to_sites, np.ones(len(to_sites))]), np.eye(len(riders) - 1))
        self._runs, self._slots = np.zeros(shape, int), np.empty(n_runs, int)
        self._own, scaled = np.zeros((*shape, shape[1])), np.zeros((*shape, n_runs))
        for site, count in enumerate(counts):
            rows = np.flatnonzero(index == site)
            own = inverse_cholesky(process.between(process.u[rows], process.u[rows]) + np.diag(process.nuggets[rows]))
            self._runs[site, :count], self._own[site, :count, :count] = rows, own
            self._slots[rows] = site * shape[1] + np.arange(count)
            scaled[site, :count] = solve_triangular(own, process.inverse_factor[:, rows].T, lower=True, trans="T")
        scaled[len(counts) :, 0] = riders
        self._inverse = (scaled.reshape(-1, n_runs) @ scaled.swapaxes(0, 1).reshape(-1, n_runs).T).reshape(*shape, -1)
        self._ones = np.zeros((shape[0], 1, shape[1]))
        self._ones[len(counts) :, 0, 0] = 1.0
        among_runs = self._inverse.reshape(*shape, shape[1], -1)[: len(counts), ..., : len(counts)]
        self.rounding = float(np.finfo(float).eps * np.linalg.norm(among_runs))

    def __call__(self, radial: Array) -> tuple[Array, Array, Pullback]:
        to_sites, n = self._to_sites, self._n_sites
        own = radial[self._runs][:, None] @ self._own.mT + self._ones
        half = (own @ self._inverse).reshape(len(own), -1, len(own))
        both = to_sites @ np.einsum("ugv,gv->uv", half, own[:, 0].T.copy()) @ to_sites.T

        def pullback(d_mean: Array, d_left: Array) -> Array:
            d_both = np.zeros(both.shape)
            np.negative(d_left, out=d_both[:n, :n])
            d_both[n:, :n] = d_mean
            d_own = np.einsum("ugv,uv->gv", half, to_sites.T @ d_both @ to_sites)
            return (d_own.T[:, None] @ self._own).take(self._slots)

        return both[n:, :n], both[:n, :n], pullback
