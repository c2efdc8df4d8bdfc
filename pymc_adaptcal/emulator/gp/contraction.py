"""What the runs explain at the model's calls, for one θ and with its pullback: the inner loop of NUTS.

A contraction takes the steps δ (n, M, p) from the centres to the calls' features, and their squares r² (n, M). The
first axis has length 1 if the calls share θ. It gives the mean's departure from the trend (J, n), the covariance that
the runs explain (n, n), and the `Pullback` to the calls' features. `ByRow` is the plain one.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.sparse import csr_array

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Pairs
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import covariance
from pymc_adaptcal.emulator.gp.solvers import Dense
from pymc_adaptcal.emulator.predictor import Pullback

Contraction = Callable[[Array, Array], tuple[Array, Array, Pullback]]


def through_distances(d_r2: Array, steps: Array) -> Array:
    """The cotangent of the features, from that of r² (n, M)."""
    if len(steps) < len(d_r2):
        d_r2 = d_r2.sum(axis=0, keepdims=True)
    return 2.0 * (d_r2[:, None] @ steps)[:, 0]


class ByRow:
    """For any rows and calls, in n times the solver's cost. `to_centres` is the kernel between the two."""

    def __init__(self, process: ConditionedGP, to_centres: Pairs) -> None:
        self._solver = process.solver
        self._weights = process.kriging_weights
        self._sloped = process.centres.with_slopes
        self._to_centres = to_centres

    def __call__(self, r2: Array, steps: Array) -> tuple[Array, Array, Pullback]:
        sloped = self._sloped
        count = r2.shape[1]
        to_rows, slope, *curve = self._to_centres.derivatives(r2, 2 if len(sloped) else 1)
        if len(sloped):
            sloped_steps = steps[:, sloped]
            to_derivatives = -2.0 * slope[:, sloped, None] * sloped_steps
            to_rows = np.hstack([to_rows, to_derivatives.reshape(len(to_rows), -1)])
        whitened = self._solver.whiten(to_rows)

        def pullback(d_mean: Array, d_left: Array) -> Array:
            d_rows = (self._weights @ d_mean).T - self._solver.transposed(d_left @ whitened)
            d_r2 = d_rows[:, :count] * slope
            if not len(sloped):
                return through_distances(d_r2, steps)
            # A derivative's row is −2k′·δ, which moves with r² and with δ itself.
            d_derivatives = d_rows[:, count:].reshape(to_derivatives.shape)
            d_r2[:, sloped] -= 2.0 * curve[0][:, sloped] * np.vecdot(d_derivatives, sloped_steps)
            direct = -2.0 * (slope[:, None, sloped] @ d_derivatives)[:, 0]
            return through_distances(d_r2, steps) + direct.reshape(len(steps), -1, steps.shape[2]).sum(axis=1)

        return (to_rows @ self._weights).T, whitened @ whitened.T, pullback


class BySite:
    """For values at one level that share U sites, in O(M² + n·U·M): the rows of L⁻ᵀ are summed by site first."""

    def __init__(self, process: ConditionedGP, solver: Dense, to_sites: Array, index: Array) -> None:
        """`to_sites` (n, U) are the correlations with the runs' distinct sites, and `index` says which each has."""
        self._radial = process.kernel.radial
        self._innovations = process.innovations
        self._to_sites = to_sites
        self._index = index
        self._order = np.argsort(index, kind="stable")
        self._rows = np.ascontiguousarray(solver.inverse_factor.T)
        self._level = process.kernel.constant * self._rows.sum(axis=0)
        self._sums = csr_array((np.ones(len(index)), (index, np.arange(len(index)))))

    def __call__(self, r2: Array, steps: Array) -> tuple[Array, Array, Pullback]:
        radial, slope = self._radial.derivatives(r2[0], 1)
        sums = copy(self._sums)  # nutpie's threads share this object.
        sums.data = radial[self._order]
        w = self._to_sites @ (sums @ self._rows) + self._level

        def pullback(d_mean: Array, d_left: Array) -> Array:
            d_sums = (d_mean @ self._to_sites).T @ self._innovations.T - (self._to_sites.T @ d_left) @ w
            return 2.0 * (np.vecdot(d_sums[self._index], self._rows) * slope) @ steps

        return (w @ self._innovations).T, w @ w.T, pullback


class ByPairOfSites:
    """For such values spread evenly over the sites, in O(M² + n·U²): K⁻¹ is summed by pair of sites.

    An explicit inverse loses digits. Whitening each site's runs among themselves first takes out the loss that
    comes from runs with nearly the same θ, and `rounding` estimates the error that is left in a correlation.
    Each site gets as many slots as the busiest has runs, so that every sum is one batched product. The kernel's
    constant and each component's innovations are treated as extra sites, of one slot whose weight is 1.
    """

    def __init__(self, process: ConditionedGP, solver: Dense, to_sites: Array, index: Array) -> None:
        kernel = process.kernel
        counts = np.bincount(index)
        n_runs = len(index)
        extra = np.vstack([kernel.constant * solver.inverse_factor.sum(axis=1), process.innovations.T])
        shape = len(counts) + len(extra), counts.max()
        self._radial = kernel.radial
        self._n_sites = len(to_sites)
        self._to_sites = block_diag(np.column_stack([to_sites, np.ones(len(to_sites))]), np.eye(len(extra) - 1))
        self._runs = np.zeros(shape, int)
        self._slots = np.empty(n_runs, int)
        self._own = np.zeros((*shape, shape[1]))
        scaled = np.zeros((*shape, n_runs))
        for site, count in enumerate(counts):
            rows = np.flatnonzero(index == site)
            points = process.centres[rows]
            own = Dense.of(covariance(kernel, points, points) - kernel.constant, solver.nuggets[rows]).inverse_factor
            self._runs[site, :count] = rows
            self._own[site, :count, :count] = own
            self._slots[rows] = site * shape[1] + np.arange(count)
            scaled[site, :count] = solve_triangular(own, solver.inverse_factor[:, rows].T, lower=True, trans="T")
        scaled[len(counts) :, 0] = extra
        self._inverse = (scaled.reshape(-1, n_runs) @ scaled.swapaxes(0, 1).reshape(-1, n_runs).T).reshape(*shape, -1)
        self._ones = np.zeros((shape[0], 1, shape[1]))
        self._ones[len(counts) :, 0, 0] = 1.0
        among_runs = self._inverse.reshape(*shape, shape[1], -1)[: len(counts), ..., : len(counts)]
        self.rounding = float(np.finfo(float).eps * np.linalg.norm(among_runs))

    def __call__(self, r2: Array, steps: Array) -> tuple[Array, Array, Pullback]:
        to_sites = self._to_sites
        n = self._n_sites
        radial, slope = self._radial.derivatives(r2[0], 1)
        own = radial[self._runs][:, None] @ self._own.mT + self._ones
        half = (own @ self._inverse).reshape(len(own), -1, len(own))
        both = to_sites @ np.einsum("ugv,gv->uv", half, own[:, 0].T.copy()) @ to_sites.T

        def pullback(d_mean: Array, d_left: Array) -> Array:
            d_both = np.zeros(both.shape)
            np.negative(d_left, out=d_both[:n, :n])
            d_both[n:, :n] = d_mean
            d_own = np.einsum("ugv,uv->gv", half, to_sites.T @ d_both @ to_sites)
            return 2.0 * ((d_own.T[:, None] @ self._own).take(self._slots) * slope) @ steps

        return both[n:, :n], both[:n, :n], pullback
