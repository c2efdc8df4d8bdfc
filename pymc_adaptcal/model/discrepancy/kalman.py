"""A Matérn 3/2 process along a line, in time linear in the points (Hartikainen and Särkkä, 2010).

The process f has unit variance, and a point is measured as f plus noise of variance `nugget`. With λ = √3/length,
the state (f, f′/λ) has covariance I. Over a `step` u = λ·Δx it moves by A = e⁻ᵘ·[[1 + u, u], [−u, 1 − u]], whose
slope is dA/du = G·A with G = [[0, 1], [−1, −2]]. Step t leads from point t to the next, and one of `BREAK` starts a
new series. Arrays have the points on their last axis, except for states, which are (k, N, 2).
"""

import numpy as np
from scipy.special import gammainc

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.routines import for_looping, recurrence, routine

BREAK = 1000.0
"""A step over which e⁻ᵘ is exactly zero."""
_EYE = np.eye(2).reshape(2, 2, 1)
_SHEAR = np.array([[1.0, 1.0], [-1.0, -1.0]]).reshape(2, 2, 1)


@routine
def transitions(steps: Array) -> Array:
    """A, as (2, 2, N)."""
    return np.exp(-steps) * (_EYE + _SHEAR * steps)


@routine
def gains(steps: Array, nugget: Array) -> Array:
    """The Kalman filter, (3, N): the two entries of B, by which an innovation moves the next state, and its variance S.

    D is the part of the state's covariance that the earlier points explain, and e = (1, 0):
        S = nugget + 1 − D₀₀,   B = A·(e − D·e)/S,   D ← A·D·Aᵀ + S·B·Bᵀ.
    """
    found = []
    d00 = d01 = d11 = 0.0
    # The one recursion here that is not linear, and so the one loop.
    noises = for_looping(nugget)
    for t, (a, b, c, d) in enumerate(for_looping(transitions(steps).reshape(4, -1).T)):
        left = 1.0 - d00
        variance = noises[t] + left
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
        found.append((b0, b1, variance))
    return np.array(found).T.copy()


@routine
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
    outer = gain.reshape(2, 1, -1) * gain
    explained = _matrix_recurrence(moves, variance * outer, False)
    direct = np.zeros(moves.shape)
    for entry in range(2):
        direct[entry, 0, :-1] = -((closed[0, entry] * d_gain[0] + closed[1, entry] * d_gain[1]) / variance)[1:]
    direct[0, 0, :-1] -= d_variance[1:]
    d_explained = _matrix_recurrence(closed, direct, True)
    d_nugget = d_variance - _dots(d_gain, gain) / variance - _dots(d_explained, outer)
    both = d_explained + d_explained.transpose(1, 0, 2)
    return _dots(d_gain, _drift(gain)) + _dots(both, _drift(explained)), d_nugget


@routine
def predictions(steps: Array, filter_: Array, rows: Array) -> Array:
    """For each of the rows (k, N) of data, the state at each point given those before: m ← F·m + B·datum."""
    gain = filter_[:2]
    pushes = rows.copy().reshape(len(rows), -1, 1) * gain.T.copy()
    after = recurrence(_closed_loop(transitions(steps), gain), pushes, False)
    states = np.zeros(after.shape)
    states[:, 1:] = after[:, :-1]
    return states


@routine
def predictions_pullback(
    steps: Array, filter_: Array, rows: Array, states: Array, d_states: Array
) -> tuple[Array, Array, Array]:
    """The gradients for the arguments of `predictions`, from that for its result."""
    gain = filter_[:2]
    moves = transitions(steps)
    later = np.zeros(states.shape)
    later[:, :-1] = d_states[:, 1:]
    adjoint = recurrence(_closed_loop(moves, gain), later, True)
    innovations = rows - states[:, :, 0]
    d_filter = np.zeros(filter_.shape)
    d_steps = np.zeros(len(steps))
    slopes = _drift(moves)
    for entry in range(2):
        d_filter[entry] = _dots(adjoint[:, :, entry], innovations)
        for other in range(2):
            d_steps += slopes[entry, other] * _dots(adjoint[:, :, entry], states[:, :, other])
    return d_steps, d_filter, adjoint[:, :, 0] * gain[0] + adjoint[:, :, 1] * gain[1]


def solve(steps: Array, nugget: Array, values: Array) -> Array:
    """(R + diag(nugget))⁻¹·values, where R is the correlation matrix."""
    filter_ = gains(steps, nugget)
    weights = (values - predictions(steps, filter_, values[None])[0, :, 0]) / filter_[2]
    later = np.zeros((1, len(steps), 2))
    later[0, :-1, 0] = weights[1:]
    adjoint = recurrence(_closed_loop(transitions(steps), filter_[:2]), later, True)[0]
    return weights - (adjoint.T * filter_[:2]).sum(axis=0)


def correlate(steps: Array, weights: Array) -> Array:
    """R·weights: what reaches each point from the left and from the right, with its own weight counted once."""
    moves = np.roll(transitions(steps), 1, axis=2)
    pushes = np.stack([weights, np.zeros(len(weights))], axis=1)[None]
    return (recurrence(moves, pushes, False) + recurrence(moves, pushes, True))[0, :, 0] - weights


def draw(steps: Array, rng: np.random.Generator) -> Array:
    """f at the points. A step adds noise of covariance Q = I − A·Aᵀ, written so that a short one loses no digits."""
    before = np.roll(steps, 1)
    q00 = gammainc(3, 2 * before)
    q01 = 2 * before**2 * np.exp(-2 * before)
    q11 = q00 + 4 * before * np.exp(-2 * before)
    shared = q01 / np.sqrt(q00 + 1e-300)
    first, second = rng.standard_normal((2, len(steps)))
    pushes = np.sqrt(q00) * first, shared * first + np.sqrt(np.maximum(q11 - shared**2, 0.0)) * second
    return recurrence(transitions(before), np.stack(pushes, axis=1)[None], False)[0, :, 0]


@routine
def _closed_loop(moves: Array, gain: Array) -> Array:
    """F."""
    return moves - gain.copy().reshape(2, 1, -1) * _EYE[0]


@routine
def _matrix_recurrence(matrices: Array, pushes: Array, backwards: bool) -> Array:
    """`recurrence` of the map X → M·X·Mᵀ, for pushes (2, 2, N)."""
    kronecker = (matrices.reshape(2, 1, 2, 1, -1) * matrices.reshape(1, 2, 1, 2, -1)).reshape(4, 4, -1)
    flat = recurrence(kronecker, pushes.reshape(4, -1).T.copy().reshape(1, -1, 4), backwards)
    return flat[0].T.copy().reshape(2, 2, -1)


@routine
def _dots(a: Array, b: Array) -> Array:
    """Σ a·b at each point."""
    products = np.ascontiguousarray(a * b).reshape(-1, a.shape[-1])
    return np.ones(len(products)) @ products


@routine
def _drift(values: Array) -> Array:
    """G times vectors or matrices."""
    return np.concatenate((values[1:], -values[:1] - 2.0 * values[1:]))
