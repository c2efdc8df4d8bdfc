"""The surrogate density: whitened data are Gaussian about the emulators' mean, with their error added to the noise.

    log N(r; 0, I + V) + (k/2)·log 2π = −½·rᵀ(I + V)⁻¹r − ½·log det(I + V)

for k residuals r. The design takes its values for batches of θ. NUTS takes one value with its gradients, from
routines in the sense of `emulator/routines.py`. Afterwards the error itself is drawn, given the data.

Row j of the components (J, n) has the covariance `variances[j]` times `relative`. A gradient for `relative` is given
plus its transpose.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.routines import inner_products, inverse_with_noise, product, routine, row_sums

_SAFE_TO_SQUARE = 1e8


def log_normal(residuals: Array, cov: Array) -> Array:
    """For a batch of residuals (S, k), with V (S, k, k) or its diagonal."""
    if cov.ndim == 2:
        return -0.5 * (residuals**2 / (1.0 + cov) + np.log1p(cov)).sum(axis=1)
    # NumPy has no batched triangular solve, but a bordered matrix's factor ends in L⁻¹·residuals.
    count, k = residuals.shape
    bordered = np.empty((count, k + 1, k + 1))
    bordered[:, :k, :k] = cov
    bordered[:, k, :k] = residuals
    bordered[:, :k, k] = residuals
    bordered[:, k, k] = 1e100
    np.einsum("skk->sk", bordered)[:, :k] += 1.0
    try:
        root = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:  # Rounding in the covariance outweighs a tiny noise.
        values, vectors = np.linalg.eigh(cov)
        return log_normal((residuals[:, None] @ vectors)[:, 0], np.abs(values))
    return -0.5 * (root[:, k, :k] ** 2).sum(axis=1) - np.log(np.einsum("skk->sk", root)[:, :k]).sum(axis=1)


@routine
def _standard(residuals: Array, cov: Array) -> tuple[float, Array, Array]:
    """The value, the weights (I + V)⁻¹·r, and that inverse."""
    inverse, half_log_det = inverse_with_noise(cov)
    weights = inverse @ residuals
    return -0.5 * (residuals @ weights) - half_log_det, weights, inverse


@routine
def low_rank_density(residuals: Array, loadings: Array) -> tuple[float, Array, Array]:
    """For V = F·Fᵀ with these `loadings` F: the value, and its gradients for r and F."""
    k, n_errors = loadings.shape
    transposed = loadings.T.copy()
    if k < n_errors:
        value, weights, inverse = _standard(residuals, inner_products(loadings, loadings, k))
        errors = transposed @ weights
        shrink = product(inverse, loadings)
    else:  # By Woodbury's identity, with the smaller matrix I + FᵀF.
        inverse, half_log_det = inverse_with_noise(inner_products(transposed, transposed, n_errors))
        errors = inverse @ (transposed @ residuals)
        weights = residuals - loadings @ errors
        value = -0.5 * (weights @ weights + errors @ errors) - half_log_det
        shrink = product(loadings, inverse)
    return value, -weights, weights.reshape(k, 1) * errors - shrink


@routine
def one_call_density(
    mean: Array, relative: Array, data: Array, design: Array, variances: Array
) -> tuple[float, Array, Array, Array, Array]:
    """For data = design·components + noise: the value, and its gradients for the first four arguments."""
    centre = mean.ravel()
    sds = np.sqrt(variances * relative[0, 0])
    loadings = design * sds
    value, d_data, d_loadings = low_rank_density(data - design @ centre, loadings)
    pull = -d_data.reshape(-1, 1)
    d_relative = np.full((1, 1), d_loadings.ravel() @ loadings.ravel() / relative[0, 0])
    return (
        value,
        product(pull.reshape(1, -1), design).reshape(-1, 1),
        d_relative,
        d_data,
        d_loadings * sds + pull * centre,
    )


@routine
def diagonal_density(
    mean: Array, relative: Array, data: Array, design: Array, variances: Array
) -> tuple[float, Array, Array, Array, Array]:
    """As `one_call_density`, where V is diagonal: Vᵢᵢ = relative·Σⱼ variancesⱼ·designᵢⱼ².

    The design's gradient holds for the changes that keep it so.
    """
    centre = mean.ravel()
    scaled = design * variances
    sizes = row_sums(scaled * design).ravel()
    totals = 1.0 + relative[0, 0] * sizes
    residuals = data - design @ centre
    weights = residuals / totals
    d_cov = weights * weights - 1.0 / totals
    return (
        -0.5 * (residuals @ weights + np.log(totals).sum()),
        product(weights.reshape(1, -1), design).reshape(-1, 1),
        np.full((1, 1), d_cov @ sizes),
        -weights,
        weights.reshape(-1, 1) * centre + (relative[0, 0] * d_cov).reshape(-1, 1) * scaled,
    )


@routine
def by_call_density(
    mean: Array, relative: Array, data: Array, design: Array, variances: Array, calls: Array, ends: Array
) -> tuple[float, Array, Array, Array, Array]:
    """As `one_call_density`, where datum i depends on the call `calls[i]` alone: Vᵢⱼ = relative[callᵢ, callⱼ]·pairsᵢⱼ.

    `relative` is (n, G) for groups of G calls. The data between successive `ends` are independent of the others,
    and of one group.
    """
    size = relative.shape[1]
    seen = mean.T.copy()[calls]
    scaled = design * variances
    residuals = data - row_sums(design * seen).ravel()
    value = 0.0
    d_means = np.zeros((len(relative), len(mean)))
    d_relative = np.zeros(relative.shape)
    d_data = np.zeros(len(data))
    d_design = np.zeros(design.shape)
    for block in range(len(ends) - 1):
        rows = slice(ends[block], ends[block + 1])
        k = ends[block + 1] - ends[block]
        first = calls[ends[block]] // size * size
        group = slice(first, first + size)
        own = calls[rows] - first
        one_each = k == size and (own == np.arange(k)).all()
        pairs = inner_products(scaled[rows], design[rows], k)
        sums = 1.0 * (np.arange(size).reshape(size, 1) == own) if not one_each else np.empty((0, 0))
        spread = relative[group] if one_each else product(product(sums.T.copy(), relative[group]), sums)
        part, weights, inverse = _standard(residuals[rows], spread * pairs)
        pull = weights.reshape(k, 1)
        d_cov = inner_products(pull, pull, k) - inverse
        d_mean = pull * design[rows]
        d_spread = d_cov * pairs
        if not one_each:
            d_mean = product(sums, d_mean)
            d_spread = inner_products(product(sums, d_spread), sums, size)
        value += part
        _add(d_means[group], d_mean)
        _add(d_relative[group], d_spread)
        _add(d_data[rows].reshape(k, 1), -pull)
        _add(d_design[rows], pull * seen[rows] + product(d_cov * spread, scaled[rows]))
    return value, d_means.T.copy(), d_relative, d_data, d_design


@routine
def _add(total: Array, part: Array) -> None:
    """In place. Numba takes seconds longer to compile an assignment to a slice."""
    flat = total.reshape(-1)
    flat += part.ravel()


class ErrorsGivenData:
    """Standard normal errors ε that move the data by F·ε, given the residuals: N(A⁻¹Fᵀr, A⁻¹) with A = I + FᵀF."""

    def __init__(self, residuals: Array, loadings: Array) -> None:
        self._residuals = residuals
        self._loadings = loadings
        size = loadings.shape[1]
        if np.vdot(loadings, loadings) < _SAFE_TO_SQUARE:
            self._upper = lapack.dpotrf(blas.dsyrk(1.0, loadings.T, 1.0, np.eye(size)), overwrite_a=1)[0]
        else:  # UᵀU = A by QR, since FᵀF would round the identity away.
            self._upper = lapack.dtpqrt(0, min(size, 32), np.eye(size, order="F"), loadings, overwrite_a=1)[0]

    def draw(self, noise: Array) -> Array:
        """From standard normal `noise`."""
        return blas.dtrsv(self._upper, blas.dtrsv(self._upper, self._residuals @ self._loadings, trans=1) + noise)

    def data_precision(self) -> tuple[Array, Array]:
        """(I + V)⁻¹·r, and Z with (I + V)⁻¹ = I − ZᵀZ."""
        z = blas.dtrsm(1.0, self._upper, self._loadings, side=1).T
        return self._residuals - (z @ self._residuals) @ z, z
