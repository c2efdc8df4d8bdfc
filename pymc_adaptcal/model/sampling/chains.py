"""Draws of the surrogate model's free variables, from every basin and mode in its right proportion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.findings import sampler_doubts
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling import hierarchy, hops, nuts, walls
from pymc_adaptcal.model.sampling.bar import SamplingBar
from pymc_adaptcal.model.sampling.convergence import Convergence, judge, particle_distance
from pymc_adaptcal.model.sampling.fold import Fold
from pymc_adaptcal.model.sampling.folded import FoldedSampler
from pymc_adaptcal.model.sampling.frames import MAX_DENSE
from pymc_adaptcal.model.sampling.interrupts import Interrupts
from pymc_adaptcal.model.sampling.options import SamplerOptions
from pymc_adaptcal.model.sampling.plain import PlainSampler, mixed
from pymc_adaptcal.model.sampling.steps import ShiftMetropolis
from pymc_adaptcal.model.sampling.traces import flat, statistic
from pymc_adaptcal.model.sampling.warmup import Pilot, first_frame, pieces
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.particles import log_sum
from pymc_adaptcal.posterior.region import Basin

Judge = Callable[[Any], Convergence]


@dataclass(frozen=True, eq=False)
class Occasion:
    """Whether the posterior is `doubted` already, the design's best `nuisance` parameters, and the user's terminal."""

    doubted: bool = False
    nuisance: Array | None = None
    bar: SamplingBar = field(default_factory=lambda: SamplingBar(shown=False))
    interrupts: Interrupts = field(default_factory=Interrupts)


class SampledChains(NamedTuple):
    """`basins` are those that were sampled."""

    idata: Any
    convergence: Convergence
    basins: list[Basin]
    doubts: list[Doubt]


def run_chains(
    target: ModelTarget,
    model: Any,
    basins: Sequence[Basin],
    options: dict[str, Any],
    rng: np.random.Generator,
    occasion: Occasion,
) -> SampledChains:
    """Sample the surrogate `model`."""
    space = target.space
    parsed = SamplerOptions.of(options, space.snapshot, doubted=occasion.doubted)
    searched = basins[0].nuisance is not None
    basins = [basin if basin.nuisance is not None else replace(basin, nuisance=occasion.nuisance) for basin in basins]
    point = max(basins, key=lambda basin: basin.log_mass).points[0]
    first = {value.name: part for value, part in zip(space.point.values, space.point.split(point), strict=True)}
    judged = partial(_judged, [entry.name for entry in space.snapshot.of_kind("free")], searched)
    with nuts.quiet():
        density = Density(model, first, parsed.compiling)
        basins, doubts = _allowed(density, space, basins)
        if density.rounded.any() or basins[0].hops:
            parsed = parsed.with_metropolis()
        if not parsed.plain and hierarchy.may_centre(density, basins):
            (frame,) = _first_pilot(space, density, basins[:1], np.arange(density.size), rng).frames
            basins = hierarchy.centre(density, basins, frame, rng)
        sample = _plainly if parsed.plain else _folded
        attempt, more = sample(target, density, basins, parsed, judged, rng, occasion)
        if parsed.plain:
            more += hops.doubts_of_lost(target, basins[0].hops, "Use the default sampler")
        if parsed.checks and not attempt.convergence.passed:
            compat.log_convergence(attempt.idata, model)

    idata = attempt.idata
    idata["sample_stats"].attrs.update(attempts=attempt.number, thinning=attempt.thinning)
    if not basins[0].starts_only and len(point) <= MAX_DENSE and len(np.unique(basins[0].points[:, 0])) >= 100:
        points = density.vectors(flat(compat.dataset(idata, "posterior")))[:, : len(point)]
        idata["sample_stats"].attrs["particle_distance"] = particle_distance(points, basins)
    return SampledChains(idata, attempt.convergence, basins, doubts + more)


def _folded(
    target: ModelTarget,
    density: Density,
    basins: Sequence[Basin],
    options: SamplerOptions,
    judged: Judge,
    rng: np.random.Generator,
    occasion: Occasion,
) -> tuple[nuts.Attempt, list[Doubt]]:
    """One set of chains for all the basins."""
    # The gradient says nothing of a rounded entry, so Metropolis steps move it if they can.
    moving = np.flatnonzero(~(density.rounded & options.metropolis))
    parts = [part for basin in basins for part in pieces(basin, rng)]
    pilot = _first_pilot(target.space, density, parts, moving, rng)
    options = options.among(len(pilot.frames))
    sampler = FoldedSampler(density, moving, pilot, options, occasion.bar, occasion.interrupts, rng)
    sampler.warm_up(options.plan)
    if sampler.pilot.walled > settings.WALLED:
        sampler.options = options = options.with_metropolis()
    if not options.metropolis:
        lost = hops.doubts_of_lost(target, basins[0].hops, "Use the default sampler")
        return nuts.until_converged(sampler, options, judged, occasion.interrupts), list(lost)

    def step(shifts: Array, tries: int) -> ShiftMetropolis:
        return ShiftMetropolis(density.continuous, model=density.model, density=density, shifts=shifts, tries=tries)

    steps = []
    doubts: list[Doubt] = []
    if len(moving) < density.size or sampler.pilot.walled > settings.WALLED:
        steps.append(step(_differences(basins, density, rng), settings.SHIFTS_TRIED))
    if wanted := basins[0].hops:
        # A hierarchy's spread sets a step's length in a member's offset, so take it where the pilots found it.
        shifts = hops.shifts_of(target, sampler.pilot.frames[0].center, wanted)
        starts = [hops.scattered(density, starts, wanted, shifts) for starts in sampler.pilot.starts]
        sampler.pilot = sampler.pilot._replace(starts=starts)
        steps.append(step(shifts[shifts.any(axis=1)], settings.HOPS_TRIED))
        unmade = [hop for hop, shift in zip(wanted, shifts, strict=True) if not shift.any()]
        doubts += hops.doubts_of_lost(target, unmade, "Give each member a free variable of its own")
    sampler.metropolis = steps
    return nuts.until_converged(sampler, options, judged, occasion.interrupts), doubts


def _plainly(
    target: ModelTarget,
    density: Density,
    basins: Sequence[Basin],
    options: SamplerOptions,
    judged: Judge,
    rng: np.random.Generator,
    occasion: Occasion,
) -> tuple[nuts.Attempt, list[Doubt]]:
    """A set of chains for each basin, mixed by the basins' masses."""
    moving = np.arange(density.size)
    pilot = _first_pilot(target.space, density, basins, moving, rng)
    samplers = [PlainSampler(density, starts, options, rng) for starts in pilot.starts]
    with occasion.bar.hidden():
        each = [nuts.until_converged(sampler, options, judged, occasion.interrupts) for sampler in samplers]
    if len(each) == 1:
        return each[0], []
    idata = mixed([attempt.idata for attempt in each], Fold(density, pilot.frames, moving), rng)
    whole = nuts.Attempt(idata, judged(idata), max(a.number for a in each), max(a.thinning for a in each))
    # Mixing can hide that one mode's chains have not converged.
    hidden = [doubt for attempt in each for doubt in sampler_doubts(*attempt.convergence[:3])]
    return whole, [] if any(sampler_doubts(*whole.convergence[:3])) else hidden[:1]


def _judged(names: Sequence[str], searched: bool, idata: Any) -> Convergence:
    """Of the variables `names` as the result holds them. If the modes were `searched`, a discrete one may stay put."""
    columns = []
    for name in names:
        values = idata["posterior"][name].values
        values = values.reshape(*values.shape[:2], -1)
        moved = np.ptp(values.astype(float), axis=(0, 1)) != 0
        # NUTS moves a whole variable at once, so an entry that alone stays put is fixed, like a correlation's diagonal.
        may_stay = moved.any() if values.dtype.kind == "f" else searched
        columns.append(values[..., moved] if may_stay else values)
    return judge(np.concatenate(columns, axis=2, dtype=float), statistic(idata, "diverging"))


def _first_pilot(
    space: Space, density: Density, basins: Sequence[Basin], moving: Array, rng: np.random.Generator
) -> Pilot:
    frames = []
    starts = []
    for basin in basins:
        others = _others(density, space, basin)
        vectors = (density.place(point, others) for point in basin.points[:16])
        starts.append(np.array([vector for vector in vectors if np.isfinite(density(vector)[0])]))
        frames.append(first_frame(density, basin, starts[-1], moving, rng))
    return Pilot(frames, starts)


def _differences(basins: Sequence[Basin], density: Density, rng: np.random.Generator) -> Array:
    """Shifts of the vector by the difference of two particles, or by a part of it, as in differential evolution.

    Entries that the particles lack are shifted by about one, which is the length of a rounded variable's stairs.
    """
    points = np.vstack([basin.points for basin in basins])
    count = 200
    shifts = np.zeros((count, len(density.start)))
    shifts[:, : density.size] = rng.standard_normal((count, density.size)) * density.rounded
    shifts[:, : points.shape[1]] = rng.choice(points, count) - rng.choice(points, count)
    return shifts * rng.choice([1.0, 0.5, 0.2], (count, 1))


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
    kept = [basin for basin in kept if basin.log_mass - total > math.log(settings.MIN_SAMPLED_MASS)]
    return sorted(kept, key=lambda basin: -basin.log_mass), doubts
