"""Steps that take one member from one of its modes to another, and leave all else as it is."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.posterior.least_squares import minimize_squares
from pymc_adaptcal.posterior.region import Hop


def shifts_of(target: ModelTarget, vector: Array, hops: Sequence[Hop]) -> Array:
    """For each hop, the step of the density's vector that makes it from about `vector`. Zero if there is none."""
    size = len(target.space.point.start)
    return np.pad(_shifts(target, vector[:size], hops), [(0, 0), (0, len(vector) - size)])


def scattered(density: Density, starts: Array, hops: Sequence[Hop], shifts: Array) -> Array:
    """With all members moved in every other start, so that r_hat shows hops that never succeed."""
    one_each = {int(hop.columns[0]): shift for hop, shift in zip(hops[::-1], shifts[::-1], strict=True)}
    starts = starts.copy()
    for start in starts[1:8:2]:
        if np.isfinite(density(moved := start + sum(one_each.values()))[0]):
            start[:] = moved
    return starts


def doubts_of_lost(target: ModelTarget, lost: Sequence[Hop], remedy: str) -> Iterator[Doubt]:
    """Of hops that the chains cannot make."""
    if not (lost := [hop for hop in lost if expit(hop.log_odds) > settings.MAX_UNREACHED]):
        return
    label = target.space.snapshot.layout.labels[lost[0].columns[0]]
    cause = f"{label} has another mode near {lost[0].there[0]:.3g}, and the chains cannot move between the two."
    yield Doubt("sampler", cause, f"{remedy}, or rule one mode out with the prior.")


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
