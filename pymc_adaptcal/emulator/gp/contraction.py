"""What the runs explain at the model's calls, for one θ and with its pullback.

A contraction is a formula, in the sense of `emulator/routines.py`. It takes the calls' features x (n, q) and their
squared distances r² (n, M) from the centres. The first axis has length 1 if the calls share θ. It gives the mean's
departure from the trend (J, n), the covariance that the runs explain (n, G), and the `Pullback` to x.
`ByRow` is the plain one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Pairs
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import covariance
from pymc_adaptcal.emulator.gp.solvers import Dense
from pymc_adaptcal.emulator.predictor import Pullback
from pymc_adaptcal.emulator.routines import (
    Runner,
    inner_products,
    product,
    routine,
    row_sums,
    segment_dots,
    segment_sums,
)

Contraction = Callable[[Any, Any, Runner], tuple[Any, Any, Pullback]]


@routine
def through_distances(d_r2: Array, x: Array, others: Array) -> Array:
    """The cotangent of x, from that of its squared distances to `others`: 2·Σ d_r2·(x − other)."""
    if len(x) < len(d_r2):
        d_r2 = product(np.ones((1, len(d_r2))), d_r2)
    return 2.0 * (x * row_sums(d_r2) - product(d_r2, others))


class ByRow:
    """For any rows and calls, in n times the solver's cost. `to_centres` is the kernel between the two."""

    def __init__(self, process: ConditionedGP, to_centres: Pairs, group_size: int) -> None:
        self._features = process.features
        self._sloped = process.centres.with_slopes
        self._to_centres = to_centres
        self._group_size = group_size
        self._n_calls = len(to_centres.constant)
        self._places, factors = zip(*process.solver.factors, strict=True)
        self._ranks = np.argsort(np.concatenate(self._places))
        self._parts = [
            (np.ascontiguousarray(factor), process.kriging_weights[places].T.copy())
            for places, factor in zip(self._places, factors, strict=True)
        ]

    def __call__(self, x: Any, r2: Any, run: Runner) -> tuple[Any, Any, Pullback]:
        if len(self._sloped):
            return self._with_derivatives(x, r2, run)
        (part,) = self._parts
        to_rows, slope = self._to_centres.derivatives(r2, 1, run.xp)
        mean, explained, whitened = run(_krige, to_rows, *part, self._group_size)

        def pullback(d_mean: Any, d_left: Any) -> Any:
            d_rows = run(_krige_pullback, d_mean, d_left, whitened, *part)
            return run(through_distances, d_rows * slope, x, self._features)

        return mean, explained, pullback

    def _with_derivatives(self, x: Any, r2: Any, run: Runner) -> tuple[Any, Any, Pullback]:
        xp = run.xp
        sloped = self._sloped
        count, q = self._features.shape
        to_values, slope, curve = self._to_centres.derivatives(r2, 2, xp)
        steps = x[:, None] - self._features[sloped]
        gain = -2.0 * slope[:, sloped][:, :, None]
        to_rows = xp.concatenate([to_values, (gain * steps).reshape((self._n_calls, len(sloped) * q))], axis=1)
        pieces = [
            run(_krige, to_rows[:, places], *part, self._group_size)
            for places, part in zip(self._places, self._parts, strict=True)
        ]
        means, explained, whitened = zip(*pieces, strict=True)

        def pullback(d_mean: Any, d_left: Any) -> Any:
            d_parts = [
                run(_krige_pullback, d_mean, d_left, own, *part)
                for own, part in zip(whitened, self._parts, strict=True)
            ]
            d_rows = xp.concatenate(d_parts, axis=1)[:, self._ranks]
            # A derivative's row is −2k′·δ, which moves with r² and with δ itself.
            d_derivatives = d_rows[:, count:].reshape((self._n_calls, len(sloped), q))
            d_r2 = -2.0 * curve[:, sloped] * (d_derivatives * steps).sum(axis=2)
            d_steps = gain * d_derivatives + 2.0 * d_r2[:, :, None] * steps
            direct = d_steps.reshape((x.shape[0], -1, q)).sum(axis=1)
            return run(through_distances, d_rows[:, :count] * slope, x, self._features) + direct

        return sum(means), sum(explained), pullback


@routine
def _krige(to_rows: Array, factor: Array, weights: Array, group_size: int) -> tuple[Array, Array, Array]:
    """For each call's covariance b with the rows: b·α, then W·b · W·b′ within its group, then W·b."""
    n = len(to_rows)
    whitened = product(to_rows.reshape(-1, len(factor)), factor).reshape(n, -1)
    return inner_products(weights, to_rows, n), inner_products(whitened, whitened, group_size), whitened


@routine
def _krige_pullback(d_mean: Array, d_left: Array, whitened: Array, factor: Array, weights: Array) -> Array:
    d_whitened = product(d_left, whitened).reshape(-1, factor.shape[1])
    through_variance = inner_products(d_whitened, factor, len(factor)).reshape(len(whitened), -1)
    return product(d_mean.T.copy(), weights) - through_variance


class _OfSharedSites:
    """For values at one level that share U sites, and calls that share θ. The runs are taken site by site.

    `to_sites` (n, U) are the correlations with the runs' distinct sites, and `index` says which each run has.
    """

    def __init__(self, process: ConditionedGP, index: Array) -> None:
        self._radial = process.kernel.radial
        self._order = np.argsort(index, kind="stable")
        self._ends = np.append(0, np.cumsum(np.bincount(index)))
        self._features = process.features[self._order]

    def _radial_by_site(self, r2: Any, run: Runner) -> list[Any]:
        return self._radial.derivatives(r2[0][self._order], 1, run.xp)


class BySite(_OfSharedSites):
    """In O(M² + n·U·M): the rows of L⁻ᵀ are summed by site first."""

    def __init__(self, process: ConditionedGP, solver: Dense, to_sites: Array, index: Array) -> None:
        super().__init__(process, index)
        rows = np.ascontiguousarray(solver.inverse_factor.T[self._order])
        self._level = process.kernel.constant * rows.sum(axis=0)
        self._tables = to_sites, rows, self._ends, process.innovations.T.copy()

    def __call__(self, x: Any, r2: Any, run: Runner) -> tuple[Any, Any, Pullback]:
        radial, slope = self._radial_by_site(r2, run)
        mean, explained, whitened = run(_by_site, radial, self._level, *self._tables)

        def pullback(d_mean: Any, d_left: Any) -> Any:
            d_radial = run(_by_site_pullback, d_mean, d_left, whitened, *self._tables)
            return run(through_distances, (d_radial * slope)[None], x, self._features)

        return mean, explained, pullback


@routine
def _by_site(
    radial: Array, level: Array, to_sites: Array, rows: Array, ends: Array, innovations: Array
) -> tuple[Array, Array, Array]:
    n = len(to_sites)
    whitened = product(to_sites, segment_sums(radial, rows, ends)) + level
    return inner_products(innovations, whitened, n), inner_products(whitened, whitened, n), whitened


@routine
def _by_site_pullback(
    d_mean: Array, d_left: Array, whitened: Array, to_sites: Array, rows: Array, ends: Array, innovations: Array
) -> Array:
    from_sites = to_sites.T.copy()
    through_mean = product(inner_products(from_sites, d_mean, len(d_mean)), innovations)
    return segment_dots(through_mean - product(product(from_sites, d_left), whitened), rows, ends)


class ByPairOfSites(_OfSharedSites):
    """In O(M² + n·U²): K⁻¹ is summed by pair of sites.

    An explicit inverse loses digits. Whitening each site's runs among themselves first takes out the loss that
    comes from runs with nearly the same θ, and `rounding` estimates the error that is left in a correlation.
    The kernel's constant and each component's innovations are treated as extra sites, of one run whose weight is 1.
    """

    def __init__(self, process: ConditionedGP, solver: Dense, to_sites: Array, index: Array) -> None:
        super().__init__(process, index)
        kernel = process.kernel
        n_runs = len(index)
        extra = np.vstack([kernel.constant * solver.inverse_factor.sum(axis=1), process.innovations.T])
        # Each site's own whitening matrix and its transpose, by rows, and the runs that a row's entries are for.
        own, own_transposed = np.zeros((2, n_runs, np.diff(self._ends).max()))
        neighbours = np.zeros(own.shape, int)
        scaled = []
        for start, stop in zip(self._ends, self._ends[1:], strict=False):
            rows = self._order[start:stop]
            points = process.centres[rows]
            whiten = Dense.of(covariance(kernel, points, points) - kernel.constant, solver.nuggets[rows]).inverse_factor
            block = slice(start, stop), slice(stop - start)
            own[block] = whiten
            own_transposed[block] = whiten.T
            neighbours[block] = np.arange(start, stop)
            scaled.append(solve_triangular(whiten, solver.inverse_factor[:, rows].T, lower=True, trans="T"))
        root = np.vstack([*scaled, extra])
        self._inverse = root @ root.T
        self._own = own, neighbours.ravel()
        self._own_transposed = own_transposed, neighbours.ravel()
        self._all_ends = np.append(self._ends, n_runs + 1 + np.arange(len(extra)))
        self._to_sites = block_diag(np.column_stack([to_sites, np.ones(len(to_sites))]), np.eye(len(extra) - 1))
        self._n_calls = len(to_sites)
        self.rounding = float(np.finfo(float).eps * np.linalg.norm(self._inverse[:n_runs, :n_runs]))

    def __call__(self, x: Any, r2: Any, run: Runner) -> tuple[Any, Any, Pullback]:
        radial, slope = self._radial_by_site(r2, run)
        tables = self._to_sites, self._all_ends
        mean, explained, half = run(_by_pair, radial, *self._own, self._inverse, *tables, self._n_calls)

        def pullback(d_mean: Any, d_left: Any) -> Any:
            d_radial = run(_by_pair_pullback, d_mean, d_left, half, *self._own_transposed, *tables)
            return run(through_distances, (d_radial * slope)[None], x, self._features)

        return mean, explained, pullback


@routine
def _within_sites(values: Array, own: Array, neighbours: Array) -> Array:
    return row_sums(own * values[neighbours].reshape(own.shape)).ravel()


@routine
def _by_pair(
    radial: Array, own: Array, neighbours: Array, inverse: Array, to_sites: Array, ends: Array, n: int
) -> tuple[Array, Array, Array]:
    weights = np.append(_within_sites(radial, own, neighbours), np.ones(len(inverse) - len(radial)))
    half = segment_sums(weights, inverse, ends).T.copy()
    both = inner_products(product(to_sites, segment_sums(weights, half, ends)), to_sites[:n], n)
    return both[n:].copy(), both[:n].copy(), half


@routine
def _by_pair_pullback(
    d_mean: Array, d_left: Array, half: Array, own_transposed: Array, neighbours: Array, to_sites: Array, ends: Array
) -> Array:
    n = len(d_left)
    d_both = np.append(-d_left, d_mean).reshape(-1, n)
    d_pairs = product(product(d_both, to_sites[:n]).T.copy(), to_sites)
    return _within_sites(segment_dots(d_pairs, half, ends), own_transposed, neighbours)
