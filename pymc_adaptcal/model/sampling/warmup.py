"""Fitting the kernel to the density: from the design's particles, from short pilot chains, and from failed ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling import laplace
from pymc_adaptcal.model.sampling.approximation import (
    MAX_FITTED,
    Approximation,
    Component,
    fit_mixture,
    fit_scores,
    triangular,
)
from pymc_adaptcal.model.sampling.kernel import MarkovKernel
from pymc_adaptcal.posterior.region import Basin

_MAX_DENSE = 1000
"""With more variables than this, only the simulator's parameters keep their correlations."""
_WINDOWS = (30, 30, 60, 100, 160)
"""The pilot's draws before each fit."""
_GOOD_ACCEPTANCE, _GOOD_COST = 0.25, 20
"""The pilot ends once this share of the jumps succeed or, in many dimensions, a draw takes so few gradients."""


def place(density: Density, point: Array, others: Array | None = None) -> Array:
    """The vector of one of the design's points, with the other entries as in `others` or at their start."""
    return np.concatenate([point, (density.start if others is None else others)[len(point) :]])


def describe(density: Density, basin: Basin, mode: int, others: Array) -> list[Component]:
    """Components from the basin's particles. These hold no nuisance variable, so those climb from their entries in
    `others`, and the curvature places them."""
    points = basin.points
    size = density.size
    p = points.shape[1]
    anchor = place(density, points[0], others)
    rows = np.arange(p, size)
    scales = np.ones(size - p)
    for _ in range(2):
        scales = laplace.widths(density, anchor, rows) if size <= _MAX_DENSE else scales
        anchor = laplace.climb(density, anchor, rows, scales, 30)[0]

    components = []
    # Each component costs two gradients for each nuisance variable.
    for weight, mean, factor in _of_points(density, basin, anchor, limit=min(32, 400 // max(size - p, 1))):
        vector = place(density, mean, anchor)
        rest = scales
        if p < size <= _MAX_DENSE:
            near = points[(np.linalg.solve(factor, (points - mean).T) ** 2).sum(axis=0).argmin()]
            vector = laplace.climb(density, place(density, near, anchor), rows, scales, 15)[0]
            hessian = laplace.curvature(density, vector, rows, scales)
            root = laplace.root(hessian[:, p:], scales)
            rest = np.empty(0)
            slope = -root @ (root.T @ hessian[:, :p])
            vector[:size] += np.concatenate([mean - near, slope @ (mean - near)])
            factor = np.block([[factor, np.zeros((p, size - p))], [slope @ factor, triangular(root)]])
        weight *= math.exp(basin.log_mass)
        components.append(Component(weight, vector[:size], factor, rest, vector[size:], mode))
    return components


def _of_points(density: Density, basin: Basin, anchor: Array, limit: int) -> list[tuple[float, Array, Array]]:
    """The weight, mean and covariance root of each part of a basin."""
    points = basin.points
    n, p = np.unique(points, axis=0).shape
    center = points.mean(axis=0)
    if not basin.starts_only:
        plenty = n > 5 * (p + 1) and np.ptp(points, axis=0).all()
        if basin.laplace and not (plenty and p <= MAX_FITTED):
            return [(1.0, center, basin.laplace.factor)]
        if plenty:
            return fit_mixture(points, limit if p <= MAX_FITTED else 1)
    # One point's curvature may vanish by chance in some direction, but seldom that of three.
    rows = np.arange(p)
    vectors = [place(density, point, anchor) for point in points[:: -(-len(points) // 3)]]
    scales = laplace.widths(density, anchor, rows)
    roots = []
    for vector in vectors:
        values, axes = laplace.spectrum(laplace.curvature(density, vector, rows, scales)[:, :p], scales)
        roots.append(axes * np.sqrt(values / len(vectors)))
    return [(1.0, center, triangular(scales[:, None] * np.linalg.inv(triangular(np.hstack(roots))).T))]


def pilot(
    kernel: MarkovKernel, starts: Sequence[Array], settings: dict[str, Any], rng: np.random.Generator
) -> MarkovKernel:
    """The kernel, fitted to short chains from `starts`. Its `trail` holds their draws, the last first."""
    density = kernel.density
    walkers = list(starts)
    for window in _WINDOWS:
        kernel = replace(kernel, tries=2, short=0.0)
        step = kernel.step(settings | {"rng": int(rng.integers(2**30))})
        calls = density.calls
        jumps = 0
        trail = []
        for i in range(window):
            walkers[i % len(walkers)], stats = kernel(walkers[i % len(walkers)], step)
            jumps += stats["jumps"]
            trail.append(walkers[i % len(walkers)])
        acceptance = jumps / (2 * window)
        cost = (density.calls - calls) / window
        fresh = kernel.approximation.dense <= MAX_FITTED
        tries, short = _balance(len(kernel.approximation), acceptance)
        kernel = replace(kernel, step_size=step.tuned_size, tries=tries, short=short, acceptance=acceptance)
        if acceptance > _GOOD_ACCEPTANCE if fresh else cost < _GOOD_COST:
            break
        if not density.rounded.any():
            kernel = replace(kernel, approximation=_adapted(kernel, np.array(trail), rng))
    return replace(kernel, trail=[*walkers, *trail[: -len(walkers)][::-1]])


def refit(kernel: MarkovKernel, vectors: Array, rng: np.random.Generator) -> MarkovKernel:
    """The kernel, fitted to the draws of chains that did not converge."""
    old = kernel.approximation
    size = kernel.density.size
    vectors = rng.permutation(vectors[np.isfinite(vectors).all(axis=1)])[:4000]
    if size > MAX_FITTED:
        return replace(kernel, approximation=_adapted(kernel, vectors[:1000], rng))
    # The old components stay, since the chains may have missed a part.
    components = [replace(c, weight=0.25 * w) for c, w in zip(old.components, old.weights, strict=True)]
    owners = [old.components[int(old.log_terms(vector).argmax())] for vector in vectors]
    groups = np.unique([[c.mode, *c.discrete] for c in owners], axis=0, return_inverse=True)[1].ravel()
    for group in np.unique(groups):
        points = vectors[groups == group, :size]
        owner = owners[(groups == group).argmax()]
        if len(np.unique(points, axis=0)) > 5 * (size + 1) and np.ptp(points, axis=0).all():
            share = 0.75 * len(points) / len(vectors)
            components += [replace(owner, weight=share * w, mean=m, factor=f) for w, m, f in fit_mixture(points)]
    return replace(kernel, approximation=Approximation(components))


def _balance(n_components: int, acceptance: float) -> tuple[int, float]:
    """The jumps for each draw, and the share of short trajectories.

    Where most jumps succeed they do the mixing, and whole trajectories are for the tails that the approximation lacks.
    """
    if acceptance > 0.5:
        return (1, 0.75) if n_components <= 2 and acceptance > 0.65 else (2, 0.5)
    if n_components == 1:
        return int(acceptance > 0.1), 0.0
    return min(round(1.0 / max(acceptance, 0.01)), 8), 0.0


def _adapted(kernel: MarkovKernel, vectors: Array, rng: np.random.Generator) -> Approximation:
    mixture = kernel.approximation
    labels = np.array([kernel.pick(vector, rng)[0] for vector in vectors])
    components = list(mixture.components)
    for k in np.flatnonzero(np.bincount(labels) >= 10).tolist():
        own = vectors[labels == k]
        gradients = np.array([kernel.density(vector)[1] for vector in own])
        gradients[:, : mixture.dense] += [mixture.log_share(vector, k)[1] for vector in own]
        if np.isfinite(gradients).all():
            components[k] = fit_scores(components[k], own, gradients)
    return Approximation(components)
