"""The modes of the real density. The design finds those of a normal stand-in, with discrete variables held."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from scipy.special import chdtri, softmax

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling import laplace
from pymc_adaptcal.model.sampling.approximation import Component, triangular

MAX_SEARCHED = 50
"""The most continuous variables over which modes are sought."""
_MAX_MODES, _MAX_NEIGHBOURS = 16, 64
_CLIMBS = 10
"""How many starts of each kind are followed uphill."""
_NEGLIGIBLE = 7.0
"""Nats of mass below the largest mode."""


class Mode(NamedTuple):
    """`whitener` takes a step in the searched entries to standard deviations. `log_mass` is by Laplace's method."""

    vector: Array
    whitener: Array
    log_mass: float


def prior_vectors(density: Density, points: Array, names: Sequence[str], rng: np.random.Generator) -> Array:
    """The design's `points`, half of them with the nuisance variables `names` drawn from their priors too."""
    vectors, n = np.tile(density.start, (len(points), 1)), len(points) // 2
    if names:
        values = {name: np.array([value] * n) for name, value in density.values(density.start).items()}
        try:
            with pytensor.config.change_flags(cxx=""):
                variables = [density.model[name] for name in names]
                drawn = pm.draw(variables, n, random_seed=int(rng.integers(2**30)), mode="FAST_COMPILE")
            vectors[:n] = density.vectors(values | dict(zip(names, drawn, strict=True)))
        except NotImplementedError:
            pass  # An improper prior. Its variable starts where the model says.
    vectors[:, : points.shape[1]] = points
    return vectors[np.isfinite(vectors).all(axis=1)]


def find_modes(
    density: Density, known: Sequence[Component], wide: Array, searched: Array, rng: np.random.Generator
) -> list[Mode]:
    """The heaviest modes over the entries in the mask `searched`, the others staying at their start.

    Climbs begin in and around the `known` components, at the prior's draws `wide`, and next to each mode in each
    discrete entry.
    """
    rows, discrete = np.flatnonzero(searched[: density.size]), density.size + np.flatnonzero(searched[density.size :])
    heaviest = list({c.mode: c for c in sorted(known, key=lambda c: c.weight)}.values())
    near = np.array([c.center for c in heaviest] + [heaviest[i % len(heaviest)].center for i in range(_CLIMBS)])
    for i, vector in enumerate(near[len(heaviest) :]):
        vector[: density.size] += (3, 10)[i % 2] * heaviest[i % len(heaviest)].color(rng.standard_normal(density.size))
    values = np.array([density(vector)[0] for vector in wide])
    wide, values = wide[np.isfinite(values)], values[np.isfinite(values)]
    order = np.argsort(-values)
    starts = np.where(
        searched, [*near, *wide[order[:_CLIMBS]], *wide[rng.permutation(order[_CLIMBS:])[:_CLIMBS]]], density.start
    )

    scales = laplace.widths(density, starts[0], rows)
    modes: list[Mode] = []

    def explore(vectors: Sequence[Array], limit: int) -> None:
        ends = [laplace.climb(density, vector, rows, scales, limit) for vector in vectors]
        for vector, value in sorted(ends, key=lambda end: -end[1]):
            top = max((density(mode.vector)[0] for mode in modes[:1]), default=value)
            if not value > top - 3 * _NEGLIGIBLE or _is_among(modes, vector, rows, density.size):
                continue
            vector, value = laplace.climb(density, vector, rows, laplace.widths(density, vector, rows), 100)
            if not _is_among(modes, vector, rows, density.size):
                own = laplace.widths(density, vector, rows)
                root = laplace.root(laplace.curvature(density, vector, rows, own)[:, rows], own)
                modes.append(Mode(vector, np.linalg.inv(root / own[:, None]) / own, value + np.linalg.slogdet(root)[1]))
                modes.sort(key=lambda mode: -mode.log_mass)

    explore(list(starts), 30 + 8 * len(rows))
    tried: set[bytes] = set()
    while len(tried) < _MAX_NEIGHBOURS and len(discrete):
        fresh = {v.tobytes(): v for v in _neighbours(density, _heavy(modes), discrete) if v.tobytes() not in tried}
        if not (batch := dict(list(fresh.items())[: _MAX_NEIGHBOURS - len(tried)])):
            break
        tried |= set(batch)
        explore(list(batch.values()), 15 + 4 * len(rows))
    return _heavy(modes)


def shares(modes: Sequence[Mode]) -> Array:
    return softmax([mode.log_mass for mode in modes])


def is_covered(mode: Mode, components: Sequence[Component], dimensions: int) -> bool:
    """Whether the mode lies within one of the components."""
    size = len(components[0].mean)
    matching = [c for c in components if np.array_equal(c.discrete, mode.vector[size:])]
    return any((c.whiten(mode.vector[:size] - c.mean) ** 2).sum() < chdtri(dimensions, 1e-3) for c in matching)


def as_component(density: Density, mode: Mode, weight: float, label: int) -> Component:
    """Laplace's approximation over all the continuous entries."""
    rows = np.arange(density.size)
    scales = laplace.widths(density, mode.vector, rows)
    factor = triangular(laplace.root(laplace.curvature(density, mode.vector, rows, scales), scales))
    return Component(weight, mode.vector[: density.size], factor, np.empty(0), mode.vector[density.size :], label)


def _heavy(modes: list[Mode]) -> list[Mode]:
    return [mode for mode in modes[:_MAX_MODES] if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def _is_among(modes: Sequence[Mode], vector: Array, rows: Array, size: int) -> bool:
    same = [mode for mode in modes if np.array_equal(mode.vector[size:], vector[size:])]
    return any(np.linalg.norm(mode.whitener @ (vector - mode.vector)[rows]) < 2.0 for mode in same)


def _neighbours(density: Density, modes: Sequence[Mode], discrete: Array) -> Iterator[Array]:
    for mode in modes:
        for row in discrete:
            for change in (-1, 1):
                vector = mode.vector.copy()
                vector[row] += change
                if math.isfinite(density(vector)[0]):
                    yield vector
