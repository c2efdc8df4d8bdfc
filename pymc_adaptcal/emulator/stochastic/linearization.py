"""A `ChainScatter` at fixed sites, with its pullback: a formula in the sense of `emulator/routines.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.routines import Runner, chain_inverses, inner_products, product, routine, row_sums
from pymc_adaptcal.emulator.scaling import Scale


class TermMap(NamedTuple):
    """From the scaled θ of C calls, u (C, p), to their T terms:

    v = u·axes + offsets,    x = v / (1 + (v·v/reach)²)^¼,    terms = (x·left + 1ₗ)·(x·right + 1ᵣ) + known

    `left` and `right` pick a coordinate of x for each term. Where one picks none, its factor is 1.
    """

    axes: Array
    offsets: Array
    reach: float
    left: Array
    right: Array
    known: Array


class ScatterLinearization:
    """From the calls' θ (C, p), their roots F (C, J, rank) and the pullback. `lags` is (T, rank²)."""

    def __init__(self, scale: Scale, terms: TermMap, lags: Array, log_variances: Array, loadings: Array) -> None:
        self._scale = scale
        self._terms = terms
        self._coefficients = lags, np.ascontiguousarray(log_variances)
        self._loadings = np.tile(loadings, (len(terms.offsets), 1))

    def __call__(self, theta: Any, run: Runner) -> tuple[Any, Callable[[Any], Any]]:
        terms = self._terms
        values, *of_terms = run(_terms, self._scale(theta, run.xp), *terms)
        root, *of_root = run(_root, values, *self._coefficients, self._loadings)

        def pullback(d_root: Any) -> Any:
            d_values = run(_root_pullback, d_root, root, *of_root, *self._coefficients)
            d_u = run(_terms_pullback, d_values, *of_terms, terms.axes, terms.reach, terms.left, terms.right)
            return d_u * self._scale.slope(theta, run.xp)

        return root, pullback


@routine
def _factors(x: Array, picks: Array) -> Array:
    return product(x - 1.0, picks) + 1.0


@routine
def _terms(
    u: Array, axes: Array, offsets: Array, reach: float, left: Array, right: Array, known: Array
) -> tuple[Array, Array, Array, Array]:
    v = product(u, axes) + offsets
    size = row_sums(v * v) / reach
    x = v * (1.0 + size * size) ** -0.25
    first = _factors(x, left)
    second = _factors(x, right)
    return first * second + known, v, first, second


@routine
def _terms_pullback(
    d_terms: Array, v: Array, first: Array, second: Array, axes: Array, reach: float, left: Array, right: Array
) -> Array:
    d_x = inner_products(d_terms * second, left, len(left)) + inner_products(d_terms * first, right, len(right))
    size = row_sums(v * v) / reach
    damping = 1.0 + size * size
    d_v = (d_x - v * (row_sums(d_x * v) * size / (reach * damping))) * damping**-0.25
    return inner_products(d_v, axes, len(axes))


@routine
def _root(terms: Array, lags: Array, log_variances: Array, loadings: Array) -> tuple[Array, Array, Array, Array]:
    """F = loadings·(I − lags)⁻¹·diag(sd), then that inverse, F without the sd, and the sd."""
    count = len(terms)
    rank = loadings.shape[1]
    inverse = chain_inverses(product(terms, lags).reshape(count, rank, rank)).reshape(-1, rank)
    carried = product(loadings, inverse).reshape(count, -1, rank)
    sd = np.exp(0.5 * product(terms, log_variances)).reshape(count, 1, rank)
    return carried * sd, inverse, carried, sd


@routine
def _root_pullback(
    d_root: Array, root: Array, inverse: Array, carried: Array, sd: Array, lags: Array, log_variances: Array
) -> Array:
    count, width, rank = root.shape
    through_inverse = inner_products((d_root * sd).reshape(-1, rank), inverse, rank)
    d_lags = product(carried.transpose(0, 2, 1).copy().reshape(-1, width), through_inverse).reshape(count, -1)
    d_log_variances = product(np.full((count, width), 0.5), (d_root * root).reshape(-1, rank))
    return inner_products(d_lags, lags, len(lags)) + inner_products(d_log_variances, log_variances, len(lags))
