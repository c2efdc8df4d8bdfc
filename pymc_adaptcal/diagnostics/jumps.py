"""Discontinuities of the simulator, which a smooth emulator cannot follow."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.design.state import State
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.linalg import inverse_cholesky

_JUMP_GAIN = 8.0
"""A step is real if it leaves so many times less variance. On smooth simulators, the best step gains up to 3."""
_JUMP_RUNS, _JUMP_SIDE = 80, 4
"""The most runs to look for a step in, and the fewest on each side of it."""


@dataclass(frozen=True)
class Jump:
    """A discontinuity, and whether it is `close` enough to the posterior to distort it."""

    description: str
    close: bool


def runs_on_a_stair(state: State) -> int:
    """How many runs have exactly the best run's output, if several do and every other is beyond the noise."""
    if state.signature.pointwise:
        return 0
    changes = (state.outputs - state.outputs[state.best]) ** 2 @ state.observation.precision
    count = len(np.unique(state.theta[changes == 0], axis=0))
    return count if count >= 4 and changes.any() and changes[changes > 0].min() > 4.0 else 0


def find_jump(state: State) -> Jump | None:
    """A plane in θ across which the output steps.

    Smooth processes are fitted to the runs around the main mode, without a step and with the best of many.
    """
    emulator, process, p = state.emulator, state.emulator.process, state.signature.n_params
    distances = np.linalg.norm(process.u - emulator.scale(state.posterior.modes[0].theta), axis=1)
    rows = np.argsort(distances, kind="stable")[:_JUMP_RUNS]
    u, sites = process.u[rows], process.sites[rows]
    values = (process.values[rows] - process.values[rows].mean(axis=0)) * np.sqrt(state.likelihood.precision.sum(1))
    if len(u) < 2 * _JUMP_SIDE + p + sites.shape[1] or not values.any():
        return None
    # In many dimensions, random planes would never come close to the right one.
    normals = np.vstack([np.eye(p), np.random.default_rng(0).normal(size=(150 * (1 < p < 5), p))])
    heights = u @ normals.T
    ordered = np.sort(heights, axis=0)
    below, above = ordered[_JUMP_SIDE - 1 : -_JUMP_SIDE].T, ordered[_JUMP_SIDE : 1 - _JUMP_SIDE].T
    planes, cuts = np.nonzero(above > below)
    if not len(planes):
        return None
    steps = (heights[:, planes] > below[planes, cuts]).astype(float)

    gaps, among_sites = cdist(u, u, "sqeuclidean"), process.correlation.between_sites(sites, sites)
    plain, stepped = [], []
    for length, nugget in product((0.25, 1.0, 4.0), (1e-12, 1e-8, 1e-4, 1e-2)):
        correlation = KERNELS["squared_exponential"](gaps / length**2) * among_sites + 1.0
        whitener = inverse_cholesky(correlation + np.diag(nugget + 1e-3 * distances[rows] ** 6))
        errors, shapes = whitener @ values, whitener @ steps
        norms, total = (shapes**2).sum(axis=0), np.sum(errors**2)
        gains = ((shapes.T @ errors) ** 2).sum(axis=1) / norms
        best = int(np.argmax(gains >= gains.max() * (1.0 - 1e-9)))  # Of equal splits, one along an axis.
        volume = np.exp(-2.0 * np.log(np.diag(whitener)).mean())
        plain.append(total * volume)
        stepped.append(((total - gains[best]) * volume, best, np.sqrt(gains[best] / norms[best])))
    left, best, size = min(stepped)
    if left * _JUMP_GAIN > min(plain) or size < 1.0:
        return None

    plane, low, high = planes[best], below[planes[best], cuts[best]], above[planes[best], cuts[best]]
    draws = emulator.scale(state.reported_theta) @ normals[plane]
    close = np.mean((draws > low) & (draws < high)) > 0.05 or abs(draws.mean() - (low + high) / 2) < 5 * draws.std()
    if plane < p:
        along = np.sort(state.theta[:, plane])
        ends = np.interp([low, high], np.sort(emulator.scale(state.theta)[:, plane]), along)
        where = f"as {state.signature.labels[plane]} goes from {ends[0]:.6g} to {ends[1]:.6g}"
    else:
        side = steps[:, best] > 0
        pair = np.unravel_index(np.where(side[:, None] & ~side, gaps, np.inf).argmin(), gaps.shape)
        ends = state.theta[cdist(u[list(pair)], emulator.scale(state.theta)).argmin(axis=1)]
        where = f"near {state.signature.describe(ends.mean(axis=0))}"
    times = size / np.sqrt(len(state.observation.data))
    return Jump(f"The simulator is discontinuous: its output jumps by {times:.2g} times the noise {where}.", close)
