"""Draws of the surrogate model's free variables, from every basin and mode in its right proportion."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling import nuts, walls, warmup
from pymc_adaptcal.model.sampling.approximation import Approximation, Component
from pymc_adaptcal.model.sampling.convergence import particle_distance
from pymc_adaptcal.model.sampling.hops import with_hops
from pymc_adaptcal.model.sampling.kernel import MarkovKernel
from pymc_adaptcal.model.sampling.options import SamplerOptions
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.particles import log_sum
from pymc_adaptcal.posterior.region import Basin

_MIN_MASS = 0.002
_MIN_ACCEPTANCE = 0.05
"""If fewer jumps succeed, each basin gets chains of its own."""


class SampledChains(NamedTuple):
    """`diagnostics` holds lists: by set of chains, by basin, or for `particle_distance` of one item at most."""

    idata: Any
    diagnostics: dict[str, Any]
    doubts: list[Doubt]


def run_chains(
    target: ModelTarget,
    model: Any,
    basins: Sequence[Basin],
    options: dict[str, Any],
    rng: np.random.Generator,
) -> SampledChains:
    """Sample the surrogate `model`."""
    space = target.space
    parsed = SamplerOptions.of(options, space.snapshot)
    point = max(basins, key=lambda basin: basin.log_mass).points[0]
    first = {value.name: part for value, part in zip(space.point.values, space.point.split(point), strict=True)}
    with nuts.quiet():
        density = Density(model, first, parsed.compiling)
        basins, doubts = _allowed(density, space, basins)
        parts = [
            warmup.describe(density, basin, label, _others(density, space, basin)) for label, basin in enumerate(basins)
        ]
        starts = [_starts(density, basin.points, part) for basin, part in zip(basins, parts, strict=True)]
        judged = _mask(density, [entry.name for entry in space.snapshot.of_kind("free")])
        sampler = nuts.Sampler(density, judged, basins[0].nuisance is not None, parsed)
        kernel = None
        if parsed.own_step:
            approximation = Approximation(_evened([component for part in parts for component in part]))
            kernel = sampler.warm_up(MarkovKernel(density, approximation), starts, rng)
        kernel, more = with_hops(kernel, target, basins[0].hops)
        doubts += more
        if len(parts) == 1 or (kernel and kernel.acceptance >= _MIN_ACCEPTANCE):
            results = [sampler.finish(kernel, starts[0], rng)]
            idata = results[0].idata
            vectors = results[0].vectors
        else:
            results = []
            for part, own in zip(parts, starts, strict=True):
                alone = kernel and sampler.warm_up(MarkovKernel(density, Approximation(part)), [own], rng)
                results.append(sampler.finish(alone, own, rng))
            idata, vectors = _mix(results, Approximation([c for part in parts for c in part]), rng)

    comparable = not basins[0].starts_only and len(np.unique(basins[0].points, axis=0)) >= 100
    diagnostics = {
        **{name: [getattr(r.convergence, name) for r in results] for name in ("r_hat", "ess", "divergences")},
        "attempts": [r.attempts for r in results],
        "thinning": [r.thinning for r in results],
        "particle_distance": [particle_distance(vectors[:, : len(point)], basins)] if comparable else [],
        "basin_log_mass": [basin.log_mass for basin in basins],
        "basin_confirmed": [basin.confirmed for basin in basins],
    }
    kept = ("attempts", "thinning", "particle_distance")
    idata["sample_stats"].attrs.update({name: max(diagnostics[name]) for name in kept if diagnostics[name]})
    return SampledChains(idata, diagnostics, doubts)


def _mask(density: Density, names: Sequence[str]) -> Array:
    return density.mask([density.model.rvs_to_values[density.model[name]].name for name in names])


def _others(density: Density, space: Space, basin: Basin) -> Array:
    """The model's initial vector, with the basin's nuisance parameters if it has its own."""
    if basin.nuisance is None:
        return density.start
    names = [value.name for value in space.nuisance.values]
    own = dict(zip(names, space.nuisance.split(basin.nuisance), strict=True))
    return density.flatten(density.unflatten(density.start) | own)


def _allowed(density: Density, space: Space, basins: Sequence[Basin]) -> tuple[list[Basin], list[Doubt]]:
    """The basins that hold mass under the model's own likelihood, the heaviest first."""
    kept = [walls.within_walls(density, basin, _others(density, space, basin)) for basin in basins]
    before, total = (log_sum(np.array([basin.log_mass for basin in part])) for part in (basins, kept))
    doubts = list(walls.doubts_of_share(math.exp(total - before)))
    kept = [basin for basin in kept if basin.log_mass - total > math.log(_MIN_MASS)]
    return sorted(kept, key=lambda basin: -basin.log_mass), doubts


def _evened(components: Sequence[Component]) -> list[Component]:
    """With weights that sum to one, a fifth of it shared alike by the modes, since their masses are estimates."""
    masses = np.bincount([c.mode for c in components], [c.weight for c in components])
    return [replace(c, weight=c.weight * (0.8 / masses.sum() + 0.2 / len(masses) / masses[c.mode])) for c in components]


def _starts(density: Density, points: Array, components: Sequence[Component]) -> Array:
    """Vectors at some of the `points`, each with the nuisance variables about where its component expects them."""
    p = points.shape[1]
    vectors: list[Array] = []
    for point in points[:16]:
        whitened = [c.inverse[:p, :p] @ (point - c.mean[:p]) for c in components]
        z, component = min(zip(whitened, components, strict=True), key=lambda pair: pair[0] @ pair[0])
        expected = component.center
        # nutpie cannot start where an entry's gradient is zero.
        expected[: density.size] += component.color(np.pad(z, (0, density.size - p), constant_values=0.1))
        choices = (warmup.place(density, point, others) for others in (expected, component.center, None))
        vectors += islice((vector for vector in choices if np.isfinite(density(vector)[0])), 1)
    return np.array(vectors)


def _mix(results: Sequence[nuts.NutsResult], mixture: Approximation, rng: np.random.Generator) -> tuple[Any, Array]:
    """Equal-weight draws with each mode in its proportion. A chain may have left the mode that it started in."""
    vectors = np.vstack([result.vectors for result in results])
    owners = np.array([component.mode for component in mixture.components])
    labels = owners[[mixture.log_terms(vector).argmax() for vector in vectors]]
    weights = np.bincount(owners, mixture.weights)[labels] / np.bincount(labels)[labels]
    chosen = interleave(np.split(weights, np.cumsum([len(result.vectors) for result in results[:-1]])), rng)
    idata = results[0].idata
    for name in ("posterior", "sample_stats"):
        parts = [compat.dataset(result.idata, name) for result in results]
        stacked = [nuts.flat(part) for part in parts]
        values = {
            key: np.concatenate([s[key] for s in stacked])[chosen].reshape(parts[0][key].shape) for key in stacked[0]
        }
        compat.set_group(idata, name, parts[0].copy(data=values))
    return idata, vectors[chosen]


def interleave(weights: Sequence[Array], rng: np.random.Generator) -> Array:
    """Indices into the sets of draws laid end to end: as many as the first set has, chosen by their weights.

    Each comes from about the same chain and place in its own set, so that r_hat and the effective sample size still
    see chains that disagree or crawl. This is stratified resampling in that order.
    """
    places = np.concatenate([np.arange(len(own)) / len(own) for own in weights])
    order = places.argsort(kind="stable")
    cumulative = np.concatenate(weights)[order].cumsum()
    count = len(weights[0])
    # Evenly spread offsets give each set its exact share, and shuffled ones give it no rhythm.
    offsets = (rng.permutation(count) + 0.5) / count
    return order[cumulative.searchsorted((np.arange(count) + offsets) / count * cumulative[-1])]
