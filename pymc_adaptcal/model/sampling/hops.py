"""Steps that take one member from one of its modes to another, and leave all else as it is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.model.sampling.kernel import MarkovKernel
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.posterior.least_squares import minimize_squares
from pymc_adaptcal.posterior.region import Hop

_MAX_LOST = 0.05
"""The share of a member's mass that may be out of the chains' reach without a doubt."""


def with_hops(
    kernel: MarkovKernel | None, target: ModelTarget, hops: Sequence[Hop]
) -> tuple[MarkovKernel | None, list[Doubt]]:
    """The kernel, able to make the hops, and a doubt if some that matter cannot be made.

    Every other chain starts with all members moved, so that r_hat shows hops that never succeed.
    """
    lost = list(hops)
    if kernel and hops:
        size = len(target.space.point.start)
        # A hierarchy's spread sets a step's length in a member's offset, so take it where the pilots found it.
        shifts = _shifts(target, np.median(kernel.trail, axis=0)[:size], hops)
        lost = [hop for hop, shift in zip(hops, shifts, strict=True) if not shift.any()]
        steps = np.pad(shifts, [(0, 0), (0, len(kernel.trail[0]) - size)])
        one_each = {int(hop.columns[0]): step for hop, step in zip(hops[::-1], steps[::-1], strict=True)}
        trail = list(kernel.trail)
        for index in range(1, min(len(trail), 8), 2):
            if np.isfinite(kernel.density(moved := trail[index] + sum(one_each.values()))[0]):
                trail[index] = moved
        # The pilots' jumps stay within one mode of each member, so turn off the one-step trajectories that rely on
        # them.
        kernel = replace(kernel, hops=[step for step in steps if step.any()], trail=trail, short=0.0)
    if not (lost := [hop for hop in lost if expit(hop.log_odds) > _MAX_LOST]):
        return kernel, []
    label = target.space.snapshot.layout.labels[lost[0].columns[0]]
    cause = f"{label} has another mode near {lost[0].there[0]:.3g}, and the chains cannot move between the two."
    remedy = "Give each member a free variable of its own" if kernel else "Use the default sampler"
    return kernel, [Doubt("sampler", cause, f"{remedy}, or rule one mode out with the prior.")]


def _shifts(target: ModelTarget, point: Array, hops: Sequence[Hop]) -> Array:
    """For each hop, the step from `point` in the coordinates that move no other entry of θ. Zero if there are none."""
    theta = target.evaluate(point + np.vstack([0.0 * point, 1e-3 * np.eye(len(point))]))[1]
    moves = ~np.isclose(theta[1:], theta[0], rtol=1e-12, atol=0.0)
    shifts = np.zeros((len(hops), len(point)))
    for shift, hop in zip(shifts, hops, strict=True):
        moves_others = np.delete(moves, hop.columns, axis=1).any(axis=1)
        own = np.asarray(moves[:, hop.columns].any(axis=1) & ~moves_others)
        if own.any():
            here, there = _solved(target, point, own, hop)
            shift[own] = there - here
    return shifts


def _solved(target: ModelTarget, point: Array, own: Array, hop: Hop) -> Array:
    """The coordinates in the mask `own` that put the member at each end of its hop."""
    goals = np.array([hop.here, hop.there])
    units = np.abs(goals).sum(axis=0) + 1e-300

    def objective(values: Array, ends: Array) -> tuple[Array, Array]:
        points = np.tile(point, (len(values), 1))
        points[:, own] = values
        return (target.evaluate(points)[1][:, hop.columns] - goals[ends]) / units, np.zeros(len(values))

    spread = np.maximum(np.abs(point[own]), 1.0)
    return minimize_squares(objective, np.tile(point[own], (2, 1)), spread, tolerance=1e-12, enough=1e-10)[0]
