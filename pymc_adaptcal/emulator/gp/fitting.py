"""Fitting the emulator to the runs of a deterministic simulator."""

from dataclasses import replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gp.correction import best_correction, component_covariance, error_covariance
from pymc_adaptcal.emulator.gp.directions import pack, steep_directions, unpack
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.evidence import Evidence
from pymc_adaptcal.emulator.gp.hyperparameters import Setting
from pymc_adaptcal.emulator.gp.memory import Memory
from pymc_adaptcal.emulator.gp.optimizer import Optimum, at_prior, descend, search
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.preparation import in_components, paired, thinned
from pymc_adaptcal.emulator.gp.rows import Points
from pymc_adaptcal.emulator.gp.shift import best_shift, can_shift
from pymc_adaptcal.emulator.gp.solvers import Updater
from pymc_adaptcal.emulator.gp.widening import Widening
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.training import Training, near_misfit


def fit(
    options: Options, runs: Training, count: int, last: Memory | None, *, optimize: bool, updater: Updater | None
) -> tuple[GPEmulator, Memory]:
    """`runs` are `prepared`, from `count` at the first level. Without `optimize`, the `last` hyperparameters are kept.

    With many runs, and the same `updater` at each step, the factorisation is updated between refits.
    """
    p = runs.signature.n_params
    two_levels = bool(runs.inputs.coarse.any())
    regime = f"{next(iter(runs.levels))} {'gradients' if runs.sloped[runs.first_level].any() else 'values'}"
    last = last if last and last.regime == regime else None
    kept = last if last and not (optimize and count >= last.fitted * settings.REFIT_GROWTH) else None
    if len(runs.ids) <= settings.MAX_FITTED_RUNS or two_levels or runs.jacobians is not None:
        updater = None

    # The evidence takes the first level's runs first, and each level's from the worst to the best.
    basis, values, gradients = in_components(runs)
    held = _held(runs.excess, kept, near_misfit(p)) if updater else runs.excess
    by_fit = np.lexsort((-held, ~runs.first_level[: len(held)]))
    order = np.concatenate([by_fit, np.arange(len(held), len(runs.ids))])
    excess = np.concatenate([held, runs.excess[len(held) :]])[order]
    inputs = runs.inputs[order]
    first = runs.first_level[order]
    sloped = runs.sloped[order]
    gradients = gradients[(runs.sloped.cumsum() - 1)[order[sloped]]]

    # The warps bend most at the origin, so that is put at the best run.
    best_run = runs.scale(inputs.theta[first][-1]) * (excess.any() and not options.plain)
    origin = kept.origin if kept else best_run.tolist()
    scale = replace(runs.scale, center=runs.scale.center + runs.scale.width * np.array(origin))
    site_scale = Scale.of_sites(runs.signature.sites)
    points = replace(Points.scaled(inputs, scale, site_scale), sloped=sloped)
    weights = np.ones(len(order))
    remoteness = np.zeros(len(order))
    core = settings.CORE_WITH_JACOBIANS if sloped[first].any() else 2 * (p + 1)
    weights[first], remoteness[first] = _focus(excess[first], core, near_misfit(p))
    directions = unpack(last.directions if last else "", p)
    evidence = Evidence(options, points, values[order], gradients, weights, remoteness, directions)

    memory = kept or _optimized(evidence.only(first), last, Memory(regime, at_prior(evidence), count, origin=origin))
    memory = replace(memory, excess=held.tolist() if updater else [])
    evidence = replace(evidence, directions=unpack(memory.directions, p))
    if two_levels:
        # The correction is measured at pairs, so their coarse runs are interpolated however badly they fit.
        evidence = replace(evidence, remoteness=remoteness * ~paired(runs)[order])
        shift = np.array(last.shift if last else [])
        # A pilot has only rough values in the gaps. A correction fitted to those would spoil the filled ones.
        may_refit = optimize or not runs.signature.partial
        if not memory.correction or (may_refit and memory.fine_runs != np.sum(~first)):
            memory = _corrected(evidence, memory, basis, runs, order, shift, optimize=optimize)
            shift = np.array(memory.shift)
        evidence = replace(evidence, points=points.shifted(shift))
        process = evidence.conditioned(memory.setting.with_values(**memory.correction))
        cov = component_covariance(process, weights, excess)
    else:
        process = evidence.conditioned(memory.setting, updater, len(held))
        cov = error_covariance(process, weights)

    # In these components the errors are uncorrelated.
    variances, rotation = np.linalg.eigh(cov)
    variances = np.maximum(variances[::-1], 1e-300)
    rotation = rotation[:, ::-1]
    basis = replace(basis, vectors=rotation.T @ basis.vectors)
    # The variance is fitted to the best runs, however badly they fit, so it needs no widening among them.
    if runs.theta_excess is not None and options.focus:
        excess = runs.theta_excess[order]
    widening = Widening.of(excess / _reach(excess[first], round(settings.UNWIDENED * core), near_misfit(p)))
    process = replace(process.rotated(rotation), widening=widening)
    emulator = GPEmulator(runs.signature, scale, site_scale, basis, process, variances, runs.ids[order], inputs)
    return replace(emulator, shift=np.array(memory.shift)), memory


def _corrected(
    evidence: Evidence, memory: Memory, basis: Basis, runs: Training, order: Array, shift: Array, *, optimize: bool
) -> Memory:
    """With the shift and the correction that take the coarse level to the fine one. `order` is the evidence's."""
    points = evidence.points
    fine = ~points.coarse
    coarse = evidence.only(points.coarse).conditioned(memory.setting)
    cov = error_covariance(coarse, evidence.weights[points.coarse])
    if fine.any() and optimize and can_shift(runs.signature) and np.isfinite(runs.noise).any():
        sizes = np.vecdot(basis.vectors.T @ cov, basis.vectors.T)
        shift = best_shift(coarse, sizes, basis, points[fine], runs.only(order[fine]), shift)
    correction = best_correction(replace(evidence, points=points.shifted(shift)), memory.setting, coarse, cov)
    return replace(memory, correction=correction, fine_runs=int(fine.sum()), shift=shift.tolist())


def _held(excess: Array, kept: Memory | None, near: float) -> Array:
    """The excess of the runs that were last factorised in full, unless it has changed enough to matter.

    It sets their order and nuggets, so holding it lets the factorisation stand.
    """
    held = np.array(kept.excess if kept else [])
    if 0 < len(held) <= len(excess) and np.allclose(held, excess[: len(held)], rtol=0.2, atol=near / 3):
        return held
    return excess


def _reach(excess: Array, count: int, near: float) -> float:
    """The excess within which lie the posterior and so many runs."""
    return max(near, np.sort(excess)[min(count, len(excess)) - 1])


def _focus(excess: Array, core: int, near: float) -> tuple[Array, Array]:
    """Each run's weight in the evidence, which is 1 for the `core` best, and its remoteness, which is at most 1."""
    weights = 1.0 / np.maximum(1.0, excess / _reach(excess, core, near)) ** settings.FOCUS_POWER
    beyond = np.maximum(excess - near, 0.0)
    return weights, beyond / max(beyond.max(), 1e-300)


def _optimized(whole: Evidence, last: Memory | None, fresh: Memory) -> Memory:
    """Refit from the `last` hyperparameters of one level. Now and then, search afresh."""
    evidence = _of_best_runs(whole)
    options = whole.options
    count, p = whole.points.u.shape
    sloped = bool(whole.points.sloped.any())
    optimum = Optimum(np.inf, last.setting if last else at_prior(evidence))
    # Values that only just fix a plane say nothing of its curvature.
    informed = count > p + 1 or sloped or options.plain
    directions = ""
    # The emulator's directions and hyperparameters each improve the other. With no last step, go round twice.
    for _ in range(1 if last or sloped or options.plain else 2):
        if not options.plain and settings.STEEPNESS_POWER:
            slopes = _observed_slopes(whole) if sloped else _emulated_slopes(evidence, optimum.setting)
            directions = pack(steep_directions(slopes))
            evidence = replace(evidence, directions=unpack(directions, p))
        if informed:
            optimum = descend(evidence, optimum.setting)
    searched = last.searched if last else 0
    if informed and fresh.fitted >= searched * settings.SEARCH_GROWTH:
        optimum = search(evidence, optimum)
        searched = fresh.fitted
    return replace(fresh, setting=optimum.setting, directions=directions, searched=searched)


def _of_best_runs(evidence: Evidence) -> Evidence:
    count, p = evidence.points.u.shape
    best_first = np.arange(count)[::-1][: max(settings.MAX_FITTED_RUNS, 4 * p)]
    evidence = evidence.only(*thinned(best_first, evidence.points.sloped, p, settings.MAX_FITTED_DERIVATIVES))
    if not evidence.points.sloped.any():
        return evidence
    leading = slice(settings.MAX_FITTED_COMPONENTS)
    return replace(evidence, values=evidence.values[:, leading], gradients=evidence.gradients[..., leading])


def _observed_slopes(evidence: Evidence) -> Array:
    return evidence.gradients * evidence.weights[evidence.points.sloped, None, None]


def _emulated_slopes(evidence: Evidence, setting: Setting) -> Array:
    """At some of the best runs, or of the latest half if none is better than another."""
    count, p = evidence.points.u.shape
    size = min(count, p + 1 if evidence.remoteness.any() else max(p + 1, count // 2))
    good = np.arange(count - 1, count - 1 - size, -1)[:: 1 + (size - 1) // settings.MAX_SLOPES]
    return evidence.conditioned(setting).warped_slopes(evidence.points[good])
