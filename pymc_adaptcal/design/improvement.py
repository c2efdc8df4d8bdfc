"""The expected improvement of a sum of squares of Gaussian residuals, computed exactly.

For residuals r ~ N(b, V), EI = E[(m − ‖r‖²)₊] is the inverse Laplace transform of φ(s)/s² at m, where

    φ(s) = E[exp(−s‖r‖²)] = Π (1 + 2sλ)^(−1/2) · exp(−s·b² / (1 + 2sλ))

in the eigenbasis of V. The inversion runs along a contour through the integrand's real saddle point, so
log EI keeps its accuracy where EI itself underflows and sampling would return zero.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pymc_adaptcal.arrays import Array

_EPS, _TINY = np.finfo(float).eps, np.finfo(float).tiny

# The midpoint rule on the upper half of a hyperbola that opens to the left, in units of the saddle's width.
_SPACING = 0.12
_T = (np.arange(64) + 0.5) * _SPACING
_NODES = 1j * np.sinh(_T) - 0.3 * (np.cosh(_T) - 1)
_WEIGHTS = (1j * np.cosh(_T) - 0.3 * np.sinh(_T)) * _SPACING / np.pi

_CACHED_TERMS = 256
"""Eigenvalues integrated at a time, so that the arrays over the contour stay in the processor's cache."""


def expected_improvement(mean: Any, cov: Any, observed: Any, best: Any, *, log: bool = False) -> Any:
    """The expected improvement E[(best − ‖observed − Y‖²)₊] for Y ~ N(mean, cov).

    It is computed by a contour integral, not by sampling. Leading axes broadcast, so one call scores many
    candidates. For unequal or correlated noise, whiten the arguments first.

    Parameters
    ----------
    mean : array_like, shape (..., n)
        The mean of the output, as from `Emulator.predict`.
    cov : array_like, shape (..., n, n)
        Its covariance, which may be singular.
    observed : array_like, shape (..., n)
        The field data.
    best : float or array_like, shape (...)
        The least sum of squares so far.
    log : bool, default False
        Return the logarithm, which stays accurate where the improvement itself underflows.

    Returns
    -------
    float or ndarray, shape (...)

    Examples
    --------
    >>> round(expected_improvement([0.0, 0.0], np.eye(2), [0.0, 0.0], 2.0), 4)
    0.7358
    """
    mean, observed = (np.atleast_1d(np.asarray(values, float)) for values in (mean, observed))
    cov = np.atleast_2d(np.asarray(cov, float))
    best = np.asarray(best, float)
    n = mean.shape[-1]
    if n == 0 or observed.shape[-1] != n or cov.shape[-2:] != (n, n):
        raise ValueError(
            "mean, cov and observed must have shapes (..., n), (..., n, n) and (..., n), "
            f"not {mean.shape}, {cov.shape} and {observed.shape}."
        )
    for name, values in {"mean": mean, "cov": cov, "observed": observed, "best": best}.items():
        if not np.isfinite(values).all():
            raise ValueError(f"{name} holds NaN or infinity.")
    shape = np.broadcast_shapes(mean.shape[:-1], cov.shape[:-2], observed.shape[:-1], best.shape)
    variances, squares = _eigen_form(observed - mean, cov)
    rounding = 1e-6 * np.maximum(variances[..., -1], np.abs(best))
    asymmetry = np.abs(cov - cov.mT).max(axis=(-2, -1))
    if (variances[..., 0] < -rounding).any() or (asymmetry > rounding).any():
        raise ValueError("cov must be symmetric and positive semi-definite.")
    variances, squares = (np.broadcast_to(a, (*shape, n)).reshape(-1, n) for a in (variances, squares))
    values = _log_ei(variances, squares, np.broadcast_to(best, shape).ravel()).reshape(shape)
    values = values if log else np.exp(values)
    return values if shape else float(values)


def log_ei(residuals: Array, cov: Array, best: Array | float) -> Array:
    """log E[(best − ‖r‖²)₊] for each r ~ N(residuals (S, n), cov (S, n, n)); −inf where that is zero."""
    return _log_ei(*_eigen_form(residuals, cov), np.broadcast_to(best, len(residuals)))


def log_ei_independent(variances: Array, squares: Array, best: Array | float) -> Array:
    """`log_ei` for independent residuals, from their variances and squared means (S, n)."""
    order = np.argsort(variances, axis=1)
    ordered = (np.take_along_axis(values, order, axis=1) for values in (variances, squares))
    return _log_ei(next(ordered), next(ordered), np.broadcast_to(best, len(squares)))


def log_ei_bound(residuals: Array, cov: Array, best: Array | float) -> Array:
    """An upper bound on `log_ei` that needs no factorisation: EI ≤ best · P(‖r‖² < best).

    The ball of radius √best lies within a half-space, whose probability is a normal tail. The half-space
    faces the mean residual.
    """
    best = np.maximum(best, 0.0)
    distance = np.linalg.norm(residuals, axis=1)
    facing = residuals / np.maximum(distance, _TINY)[:, None]
    variance = (facing[:, None, :] @ cov @ facing[:, :, None])[:, 0, 0]
    # The margin covers the rounding of this variance, and of the eigenvalues that `log_ei` works with.
    margin = 1e-10 * np.abs(cov).max(axis=(1, 2)) + _EPS * best + _TINY
    gap = np.minimum(np.sqrt(best) - distance, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        tail = log_ndtr(gap / np.sqrt(np.maximum(variance, 0.0) + margin))
        return np.log(best) + np.where(gap < 0, tail, 0.0)


def _eigen_form(residuals: Array, cov: Array) -> tuple[Array, Array]:
    """The variances, ascending, and the squared means of the residuals' independent components."""
    variances, axes = np.linalg.eigh(cov)
    return variances, np.square(residuals[..., None, :] @ axes)[..., 0, :]


def _log_ei(variances: Array, squares: Array, best: Array) -> Array:
    # Components whose variance is lost in rounding only use up some of the room for improvement.
    n = variances.shape[1]
    random = variances > np.maximum(n * _EPS * variances[:, -1:], _EPS**2 * np.abs(best[:, None]))
    room = best - np.where(random, 0.0, squares).sum(axis=1)
    live = room > 0
    # EI scales with the room, so take that as the unit.
    variances, squares = (np.where(random, a, 0.0)[live] / room[live, None] for a in (variances, squares))

    saddle, width = _saddle(variances, squares)
    stretch = 1 + 2 * saddle[:, None] * variances
    log_peak = saddle * (1 - (squares / stretch).sum(axis=1)) - 0.5 * np.log(stretch).sum(axis=1) - 2 * np.log(saddle)
    variances = variances / stretch
    squares = squares / stretch**2

    # Far out in the tail the peak is Gaussian, and too narrow for floating point to resolve.
    area = width / np.sqrt(2 * np.pi)
    resolved = np.flatnonzero(saddle < 1e20)
    size = max(1, _CACHED_TERMS // n)
    for start in range(0, len(resolved), size):
        rows = resolved[start : start + size]
        area[rows] = _integrate(variances[rows], squares[rows], saddle[rows], width[rows])

    values = np.full(len(room), -np.inf)
    values[live] = np.log(room[live]) + log_peak + np.log(area)
    return values


def _saddle(variances: Array, squares: Array) -> tuple[Array, Array]:
    """The real minimum of K(s) = s + log φ(s) − 2·log s, and the width K″^(−1/2) there.

    K′ = 1 − g, and g^(−1/2) is concave, so Newton's method on it climbs to the root without overshooting.
    """
    s = np.full(len(variances), 2.0)
    for _ in range(200):
        shrink = 1 / (1 + 2 * s[:, None] * variances)
        spread = variances * shrink
        offset = squares * shrink**2
        g = (spread + offset).sum(axis=1) + 2 / s
        curvature = (2 * spread * (spread + 2 * offset)).sum(axis=1) + 2 / s**2
        step = 2 * g * (np.sqrt(g) - 1) / curvature
        if (step < np.maximum(1e-3 / np.sqrt(curvature), 1e-14 * s)).all():
            break
        s = s + step
    return s, 1 / np.sqrt(curvature)


def _integrate(variances: Array, squares: Array, saddle: Array, width: Array) -> Array:
    """(1/2πi) ∫ exp(K(s) − K(saddle)) ds, given the variances and squares tilted to the saddle."""
    shift = width[:, None] * _NODES
    # 1 + 2·shift·λ in real arithmetic, which NumPy vectorises; its complex logarithm is ten times slower.
    scaled = (2 * width[:, None] * variances)[:, :, None]
    real = 1 + scaled * _NODES.real
    imag = scaled * _NODES.imag
    modulus = real * real + imag * imag
    log_det = 0.5 * np.log(modulus).sum(axis=1) + 1j * np.arctan2(imag, real).sum(axis=1)
    row = squares[:, None, :]
    quadratic = (row @ (real / modulus) - 1j * (row @ (imag / modulus)))[:, 0]
    integrand = np.exp(shift * (1 - quadratic) - 0.5 * log_det) / (1 + shift / saddle[:, None]) ** 2
    return width * (integrand @ _WEIGHTS).imag
