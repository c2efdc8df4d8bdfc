"""Finding the frames: from the design's particles, from the density's curvature, and from short pilot chains."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling.chain import Plan, run_chain
from pymc_adaptcal.model.sampling.fold import Fold
from pymc_adaptcal.model.sampling.frames import (
    MAX_DENSE,
    Frame,
    diagonal_root,
    fit_scales,
    fit_scores,
    log_terms,
    root_of,
)
from pymc_adaptcal.model.sampling.mixture import fit_mixture
from pymc_adaptcal.posterior.laplace import Laplace
from pymc_adaptcal.posterior.region import Basin

_PROBE = 0.1
"""The length of a difference, in standard deviations: long enough that the emulator's rounding does not show."""
_MAX_GROWTH = 30.0
"""The factor by which one round of differences may widen a scale."""


class Pilot(NamedTuple):
    """The `frames`, and some vectors in each for chains to start at.

    A draw took so many leapfrog `steps`, and the share `walled` of the trajectories ended at a hard limit. In the
    slowest entry, an independent draw took `slowness` draws.
    """

    frames: list[Frame]
    starts: list[Array]
    steps: float = 1.0
    walled: float = 0.0
    slowness: float = 1.0


def pieces(basin: Basin, rng: np.random.Generator) -> list[Basin]:
    """The basin in as many nearly normal parts as repay a gradient each. A curved ridge or a funnel has several."""
    points = basin.points
    size = points.shape[1]
    if basin.starts_only or basin.laplace or size > settings.MAX_SPLIT or not _are_plenty(points):
        return [basin]
    parts = fit_mixture(points, settings.MAX_PIECES, settings.PIECE_GAIN)
    labels = _labels([Frame(mean, root_of(factor), np.log(weight)) for weight, mean, factor in parts], points, rng)
    return [
        replace(basin, points=points[labels == k], log_mass=basin.log_mass + np.log(weight))
        for k, (weight, _, _) in enumerate(parts)
        if np.any(labels == k)
    ]


def _labels(frames: Sequence[Frame], points: Array, rng: np.random.Generator) -> Array:
    """For each point, a component of the normal mixture, drawn by its share there."""
    return (log_terms(frames, points) + rng.gumbel(size=(len(frames), len(points)))).argmax(axis=0)


def _are_plenty(points: Array) -> bool:
    """Whether they give a covariance."""
    return len(np.unique(points[:, 0])) > 5 * (points.shape[1] + 1) and bool(np.ptp(points, axis=0).all())


def first_frame(density: Density, basin: Basin, starts: Array, moving: Array, rng: np.random.Generator) -> Frame:
    """From the basin's particles. These hold no nuisance variable, so the curvature at the `starts` adds those."""
    center = density.place(basin.points.mean(axis=0), starts[0])
    known = _root_of_particles(basin, moving[moving < basin.points.shape[1]])
    unknown = np.arange(len(moving)) >= len(known.scales)
    sizes = np.abs(starts[:, moving[unknown]]).max(axis=0)
    root = replace(
        known,
        scales=np.concatenate([known.scales, np.where(sizes > 0, 0.01 * sizes, 0.01)]),
        axes=np.pad(known.axes, [(0, int(unknown.sum())), (0, 0)]),
    )
    for _ in range(20 * bool(unknown.any())):
        steps, slopes = _differences(density, starts[0], moving, root.color(rng.choice([-1.0, 1.0], (6, len(moving)))))
        factors = fit_scales(root, steps, slopes) if len(steps) else np.full(len(moving), 1.0 / _MAX_GROWTH)
        factors = np.where(unknown, np.clip(factors, 1e-6, _MAX_GROWTH), 1.0)
        # An entry in which the density is flat, or straight, is left to the pilots.
        factors[np.all(slopes == 0, axis=0) & bool(len(steps))] = 1.0
        root = replace(root, scales=root.scales * factors)
        if np.abs(np.log(factors)).max() < np.log(3.0):
            break
    if unknown.any() and len(moving) <= MAX_DENSE:
        # One point's curvature may vanish by chance in some direction, but seldom that of three.
        directions = root.color(np.eye(len(moving)))
        parts = [_differences(density, start, moving, directions) for start in starts[:3]]
        steps, slopes = map(np.vstack, zip(*parts, strict=True))
        root = fit_scores(root, steps, slopes, caution=1e-6)
        root = _with_marginal(root, known) if len(known.scales) else root
    of_particles = len(known.scales) and known is not basin.laplace
    return Frame(center, root, basin.log_mass, settings.PARTICLES_WORTH if of_particles else 1.0)


def _with_marginal(root: Laplace, leading: Laplace) -> Laplace:
    """The leading entries as they are in `leading`, and the others, given those, as in `root`."""
    size = len(leading.scales)
    factor = root.factor.copy()
    factor[:, :size] = factor[:, :size] @ solve_triangular(factor[:size, :size], leading.factor, lower=True)
    return root_of(factor)


def _root_of_particles(basin: Basin, columns: Array) -> Laplace:
    """For these columns of the points. It has no entries if the particles say nothing of the posterior's scales."""
    points = basin.points
    count, size = points.shape
    if basin.starts_only or not len(columns):
        return diagonal_root(np.empty(0))
    if basin.laplace and len(columns) == size:
        return basin.laplace
    if _are_plenty(points):
        return root_of((points - points.mean(axis=0))[:, columns].T / np.sqrt(count))
    return diagonal_root(np.empty(0))


def _differences(density: Density, vector: Array, moving: Array, directions: Array) -> tuple[Array, Array]:
    """The `directions` in which the density goes on from the vector, and its gradient's rate of change along each."""
    gradient = density(vector)[1]
    slopes = np.full(directions.shape, np.nan)
    for slope, direction in zip(slopes, directions, strict=True):
        for length in (_PROBE, -_PROBE):
            moved = vector.copy()
            moved[moving] += length * direction
            value, there = density(moved)
            if np.isfinite(value):
                slope[:] = (there - gradient)[moving] / length
                break
    usable = np.isfinite(slopes).all(axis=1)
    return directions[usable], slopes[usable]


def run_pilots(
    density: Density, pilot: Pilot, moving: Array, plan: Plan, rng: np.random.Generator, tick: Callable[[], Any]
) -> Pilot:
    """A chain on each frame's share of the density, and the frames fitted to them."""
    chains = [
        run_chain(Fold(density, pilot.frames, moving, k), starts[0], plan, int(rng.integers(2**30)), tick)
        for k, starts in enumerate(pilot.starts)
    ]
    frames = refitted(Fold(density, pilot.frames, moving), [chain.vectors for chain in chains])
    walled = max(chain.statistics["hit_wall"].mean() for chain in chains)
    # The chains proper spend their time in each frame by its weight.
    weights = softmax([frame.log_weight for frame in frames])
    steps = float(weights @ [chain.statistics["n_steps"].mean() for chain in chains])
    slowness = float(np.exp(weights @ np.log([_slowness(chain.vectors[:, moving]) for chain in chains])))
    return Pilot(frames, [chain.vectors[::-5] for chain in chains], steps, walled, slowness)


def _slowness(points: Array) -> float:
    """The autocorrelation time (1 + ρ)/(1 − ρ), for the largest lag-one correlation ρ beyond what chance would give."""
    count, size = points.shape
    steps = points - points.mean(axis=0)
    largest = np.nan_to_num(np.vecdot(steps[1:].T, steps[:-1].T) / np.vecdot(steps.T, steps.T)).max()
    # That time is exp(2·atanh ρ), and atanh ρ has the standard error 1/√n.
    return float(np.exp(2.0 * max(np.arctanh(largest) - np.sqrt(2.0 * np.log(size + 1) / count), 0.0)))


def relearned(fold: Fold, vectors: Array, rng: np.random.Generator) -> list[Frame]:
    """The frames, fitted to the draws of chains that did not converge. In few dimensions they may split."""
    shares = fold.log_shares(vectors)[0]
    labels = (shares + rng.gumbel(size=shares.shape)).argmax(axis=0)
    trails = [vectors[labels == k] for k in range(len(shares))]
    if fold.size > settings.MAX_SPLIT:
        return refitted(fold, trails)
    limit = max(1, 2 * settings.MAX_PIECES // len(trails))
    frames = []
    for frame, trail in zip(fold.frames, trails, strict=True):
        points = trail[:, fold.moving]
        if not _are_plenty(points):
            frames.append(frame)
            continue
        for weight, mean, factor in fit_mixture(points, min(limit, settings.MAX_PIECES), settings.PIECE_GAIN):
            center = frame.center.copy()
            center[fold.moving] = mean
            frames.append(Frame(center, root_of(factor), frame.log_weight + np.log(weight)))
    return frames


def refitted(fold: Fold, trails: Sequence[Array]) -> list[Frame]:
    """Each frame, fitted to the vectors of its trail, which are draws from its share of the density."""
    frames = list(fold.frames)
    for k, (frame, trail) in enumerate(zip(fold.frames, trails, strict=True)):
        limit = settings.MAX_REFITTED if fold.size <= MAX_DENSE else settings.MAX_REFITTED // 10
        vectors = trail[:: max(1, len(trail) // limit)]
        if len(np.unique(vectors[:, fold.moving[0]])) < 10:
            continue
        gradients = np.array([fold.density(vector)[1][fold.moving] for vector in vectors])
        if len(frames) > 1:
            gradients += fold.log_shares(vectors)[1][k]
        points = vectors[:, fold.moving]
        steps = points - points.mean(axis=0)
        slopes = gradients - gradients.mean(axis=0)
        if np.isfinite(slopes).all():
            center = frame.center.copy()
            share = len(points) / (len(points) + frame.worth - 1)
            center[fold.moving] += share * (points.mean(axis=0) - center[fold.moving])
            frames[k] = Frame(center, fit_scores(frame.root, steps, slopes, frame.worth), frame.log_weight)
    return frames
