"""A Matérn 3/2 process along a line, in time linear in the points (Hartikainen and Särkkä, 2010).

The process f has unit variance, and a point is measured as f plus noise of variance `nugget`. With λ = √3/length,
the state (f, f′/λ) has covariance I. Over a `step` u = λ·Δx it moves by A = e⁻ᵘ·[[1 + u, u], [−u, 1 − u]], whose
slope is dA/du = G·A with G = [[0, 1], [−1, −2]]. Step t leads from point t to the next, and one of `BREAK` starts a
new series. Arrays have the points on their last axis, except for states, which are (k, N, 2).
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammainc

from pymc_adaptcal.arrays import Array

BREAK = 1000.0
"""A step over which e⁻ᵘ is exactly zero."""


def transitions(steps: Array) -> Array:
    """A, as (2, 2, N)."""
    return np.exp(-steps) * np.array([[1.0 + steps, steps], [-steps, 1.0 - steps]])


def gains(steps: Array, nugget: Array) -> Array:
    """The Kalman filter, (3, N): the two entries of B, by which an innovation moves the next state, and its variance S.

    D is the part of the state's covariance that the earlier points explain, and e = (1, 0):
        S = nugget + 1 − D₀₀,   B = A·(e − D·e)/S,   D ← A·D·Aᵀ + S·B·Bᵀ.
    """
    found: list[float] = []
    d00 = d01 = d11 = 0.0
    # The one recursion here that is not linear, and so the one loop.
    for a, b, c, d, noise in zip(*transitions(steps).reshape(4, -1).tolist(), nugget.tolist(), strict=True):
        left = 1.0 - d00
        variance = noise + left
        if not variance > 0.0:
            return np.full((3, len(steps)), np.nan)
        g0 = a * left - b * d01
        g1 = c * left - d * d01
        b0 = g0 / variance
        b1 = g1 / variance
        p = a * d00 + b * d01
        q = a * d01 + b * d11
        d11 = c * (c * d00 + 2.0 * d * d01) + d * d * d11 + g1 * b1
        d00 = p * a + q * b + g0 * b0
        d01 = p * c + q * d + g0 * b1
        found += (b0, b1, variance)
    return np.array(found).reshape(-1, 3).T


def gains_pullback(steps: Array, filter_: Array, d_filter: Array) -> tuple[Array, Array]:
    """The gradients for `steps` and `nugget`, from that for the result of `gains`.

    With F = A − B·eᵀ, and D⁺ for the next D:
        dD⁺ = F·dD·Fᵀ − B·Bᵀ·dnugget + (G·D⁺ + D⁺·Gᵀ)·du,
        dB = G·B·du − (F·dD·e + B·dnugget)/S,   dS = dnugget − dD₀₀.
    """
    gain = filter_[:2]
    variance = filter_[2]
    d_gain = d_filter[:2]
    d_variance = d_filter[2]
    moves = transitions(steps)
    closed = _closed_loop(moves, gain)
    outer = gain[:, None] * gain
    explained = _recurrence(_kron(moves), (variance * outer).reshape(4, -1).T[None])[0].T.reshape(2, 2, -1)
    direct = np.zeros((len(steps), 2, 2))
    direct[:-1, :, 0] = (-(closed * d_gain[:, None]).sum(axis=0) / variance).T[1:]
    direct[:-1, 0, 0] -= d_variance[1:]
    d_explained = _recurrence(_kron(closed), direct.reshape(1, -1, 4), backwards=True)[0].T.reshape(2, 2, -1)
    d_nugget = d_variance - (d_gain * gain).sum(axis=0) / variance - (d_explained * outer).sum(axis=(0, 1))
    both = d_explained + d_explained.swapaxes(0, 1)
    return (d_gain * _drift(gain)).sum(axis=0) + (both * _drift(explained)).sum(axis=(0, 1)), d_nugget


def predictions(steps: Array, filter_: Array, rows: Array) -> Array:
    """For each of the rows (k, N) of data, the state at each point given those before: m ← F·m + B·datum."""
    gain = filter_[:2]
    pushes = np.zeros((*rows.shape, 2))
    for entry in range(2):
        np.multiply(rows[:, :-1], gain[entry, :-1], out=pushes[:, 1:, entry])
    return _recurrence(np.roll(_closed_loop(transitions(steps), gain), 1, axis=2), pushes)


def predictions_pullback(
    steps: Array, filter_: Array, rows: Array, states: Array, d_states: Array
) -> tuple[Array, Array, Array]:
    """The gradients for the arguments of `predictions`, from that for its result."""
    gain = filter_[:2]
    moves = transitions(steps)
    later = np.zeros(states.shape)
    later[:, :-1] = d_states[:, 1:]
    adjoint = _recurrence(_closed_loop(moves, gain), later, backwards=True)
    innovations = rows - states[..., 0]
    d_filter = np.zeros(filter_.shape)
    d_steps = np.zeros(len(steps))
    slopes = _drift(moves)
    for entry in range(2):
        d_filter[entry] = np.einsum("kn,kn->n", adjoint[..., entry], innovations)
        for other in range(2):
            d_steps += slopes[entry, other] * np.einsum("kn,kn->n", adjoint[..., entry], states[..., other])
    return d_steps, d_filter, adjoint[..., 0] * gain[0] + adjoint[..., 1] * gain[1]


def solve(steps: Array, nugget: Array, values: Array) -> Array:
    """(R + diag(nugget))⁻¹·values, where R is the correlation matrix."""
    filter_ = gains(steps, nugget)
    weights = (values - predictions(steps, filter_, values[None])[0, :, 0]) / filter_[2]
    later = np.zeros((1, len(steps), 2))
    later[0, :-1, 0] = weights[1:]
    adjoint = _recurrence(_closed_loop(transitions(steps), filter_[:2]), later, backwards=True)[0]
    return weights - (adjoint.T * filter_[:2]).sum(axis=0)


def correlate(steps: Array, weights: Array) -> Array:
    """R·weights: what reaches each point from the left and from the right, with its own weight counted once."""
    moves = np.roll(transitions(steps), 1, axis=2)
    pushes = np.stack([weights, np.zeros(len(weights))], axis=1)[None]
    return (_recurrence(moves, pushes) + _recurrence(moves, pushes, backwards=True))[0, :, 0] - weights


def draw(steps: Array, rng: np.random.Generator) -> Array:
    """f at the points. A step adds noise of covariance Q = I − A·Aᵀ, written so that a short one loses no digits."""
    before = np.roll(steps, 1)
    q00 = gammainc(3, 2 * before)
    q01 = 2 * before**2 * np.exp(-2 * before)
    q11 = q00 + 4 * before * np.exp(-2 * before)
    shared = q01 / np.sqrt(q00 + 1e-300)
    first, second = rng.standard_normal((2, len(steps)))
    pushes = np.sqrt(q00) * first, shared * first + np.sqrt(np.maximum(q11 - shared**2, 0.0)) * second
    return _recurrence(transitions(before), np.stack(pushes, axis=1)[None])[0, :, 0]


def _recurrence(matrices: Array, pushes: Array, backwards: bool = False) -> Array:
    """wₜ = Mₜ·wₜ₋₁ + pushesₜ, or `backwards` wₜ = Mₜ₊₁ᵀ·wₜ₊₁ + pushesₜ, as one banded triangular solve."""
    size, _, count = matrices.shape
    band = np.zeros((count, size, 2 * size))
    for column in range(size):
        band[:-1, column, size - column : 2 * size - column] = -matrices[:, column, 1:].T
    right = pushes.reshape(len(pushes), -1).T
    solved, _ = lapack.dtbtrs(band.reshape(-1, 2 * size).T, right, uplo="L", trans="NT"[backwards], diag="U")
    return solved.T.reshape(pushes.shape)


def _closed_loop(moves: Array, gain: Array) -> Array:
    """F."""
    closed = moves.copy()
    closed[:, 0] -= gain
    return closed


def _kron(matrices: Array) -> Array:
    """The map X → M·X·Mᵀ on flattened 2 × 2 matrices."""
    return (matrices[:, None, :, None] * matrices[None, :, None, :]).reshape(4, 4, -1)


def _drift(values: Array) -> Array:
    """G times vectors or matrices."""
    return np.array([values[1], -values[0] - 2.0 * values[1]])
