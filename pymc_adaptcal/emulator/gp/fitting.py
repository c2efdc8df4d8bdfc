"""Fitting the emulator to runs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import reduce_outputs
from pymc_adaptcal.emulator.gp import geometry
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.evidence import MarginalLikelihood
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.process import Updater
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.training import Hyperparameters, Training, near_misfit
from pymc_adaptcal.spec.limits import max_components

# Hyperparameters are fitted on at most this many of the best runs, or four for each parameter.
_MAX_RUNS = 300
# The steep directions are averaged over at most this many runs.
_MAX_SLOPES = 32


def fit(
    options: Options,
    runs: Training,
    start: Hyperparameters | None = None,
    *,
    optimize: bool = True,
    updater: Updater | None = None,
) -> tuple[GPEmulator, Hyperparameters]:
    """The emulator and its hyperparameters. Without `optimize`, those of `start` are kept if there are any.

    With many runs, and the same `updater` at each step, the factorisation is updated between refits.
    """
    signature, p, near = runs.signature, runs.signature.n_params, near_misfit(runs.signature.n_params)
    excess = runs.excess if options.focus else np.zeros(len(runs.ids))
    outputs, excess = _winsorize(_without_sentinels(runs, near), excess, runs.misfit)
    basis, values = reduce_outputs(outputs, runs.noise, 1.0 / (1.0 + excess / near), max_components(signature))
    refit = not start or (optimize and len(excess) >= start["fitted"] * settings.REFIT_GROWTH)
    kept = None if refit else start
    updating = updater is not None and len(excess) > _MAX_RUNS
    held = _held(excess, kept, near) if updating else excess
    order = np.concatenate([np.argsort(-held, kind="stable"), np.arange(len(held), len(excess))])
    excess = np.concatenate([held, excess[len(held) :]])[order]
    values, site_scale = values[order], Scale.of_sites(signature.sites)
    theta, sites, scale = runs.inputs.theta[order], site_scale(runs.inputs.sites[order]), runs.scale
    # The warps bend most at the origin, so that is put at the best run.
    origin = kept["origin"] if kept else (scale(theta[-1]) * (excess.any() and not options.plain)).tolist()
    scale = replace(scale, center=scale.center + scale.width * np.array(origin))
    directions = geometry.unpack(start["directions"] if start else "", p)
    evidence = MarginalLikelihood(options, scale(theta), sites, values, *_focus(excess, p), directions)
    fitted = kept or _optimize(evidence, start) | {"origin": origin}
    evidence = replace(evidence, directions=geometry.unpack(fitted["directions"], p))
    if updating:
        fitted = fitted | {"excess": held.tolist()}
    hyper, kernels = np.array(fitted["hyper"]), tuple(fitted["kernels"])
    process, rotation = evidence.process(hyper, kernels, updater or Updater(), len(held))
    basis = replace(basis, vectors=rotation.T @ basis.vectors)
    nugget = evidence.unpack(hyper, kernels)[1]
    return GPEmulator(signature, scale, site_scale, basis, process, nugget, runs.ids[order]), fitted


def _held(excess: Array, fitted: Hyperparameters | None, near: float) -> Array:
    """The excess of the runs that were last factorised in full, unless it has changed enough to matter.

    It sets their order and nuggets, so holding it lets the factorisation stand.
    """
    held = np.array((fitted or {}).get("excess", []))
    if 0 < len(held) <= len(excess) and np.allclose(held, excess[: len(held)], rtol=0.2, atol=near / 3):
        return held
    return excess


def _without_sentinels(runs: Training, near: float) -> Array:
    """The outputs, with the best run's value for an unobserved one that is a million times too large in a poor run.

    No misfit marks such a value, which is a code for "no data" or a blow-up, and it would drown all the others.
    """
    unobserved, poor = np.flatnonzero(np.isinf(runs.noise)), runs.excess > runs.excess.min() + near
    if not len(unobserved) or not poor.any():
        return runs.outputs
    values = runs.outputs[:, unobserved]
    usual = np.abs(values[~poor]).max(axis=0)
    rows, columns = np.nonzero((np.abs(values) > 1e6 * usual) & (usual > 0))
    outputs = runs.outputs.copy() if len(rows) else runs.outputs
    for row, column in zip(rows, unobserved[columns], strict=True):
        outputs[row, column] = outputs[runs.excess.argmin(), column]
    return outputs


def _winsorize(outputs: Array, excess: Array, misfit: float) -> tuple[Array, Array]:
    """Pull runs that miss by orders of magnitude towards the best, keeping their order and direction.

    They only steer the emulator, and one output of 1e20 would drown all others in rounding.
    """
    times = np.sqrt(excess / max(1e8, 1e5 * misfit))
    if times.max() <= 1.0:
        return outputs, excess
    shrink, best = (1.0 + np.log(np.maximum(times, 1.0))) / np.maximum(times, 1.0), outputs[excess.argmin()]
    return best + shrink[:, None] * (outputs - best), excess * shrink**2


def _focus(excess: Array, n_params: int) -> tuple[Array, Array]:
    """Each run's weight in the evidence, and the factor of its nugget."""
    core, near = 2 * (n_params + 1), near_misfit(n_params)
    reach = max(near, np.sort(excess)[min(core, len(excess)) - 1])
    weights = 1.0 / np.maximum(1.0, excess / reach) ** settings.FOCUS_POWER
    nugget_shares = np.maximum(excess - near, 0.0)
    return weights, nugget_shares / max(nugget_shares.max(), 1e-300)


def _optimize(evidence: MarginalLikelihood, start: Hyperparameters | None) -> Hyperparameters:
    """Refit from `start`. Now and then, search afresh over all kernels."""
    count, p = evidence.u.shape
    best = slice(-max(_MAX_RUNS, 4 * p), None)
    parts = {name: getattr(evidence, name)[best] for name in ("u", "sites", "values", "weights", "nugget_shares")}
    evidence, options = replace(evidence, **parts), evidence.options
    name = "squared_exponential" if options.kernel == "auto" else options.kernel
    hyper, kernels = (
        (np.array(start["hyper"]), tuple(start["kernels"])) if start else (evidence.hyperprior[0], (name,) * 2)
    )
    # Runs that only just fix a plane say nothing of its curvature.
    directions, informed = "", count > p + 1 or options.plain
    # Directions and hyperparameters each improve the other, from step to step. With no last step, go round twice.
    for _ in range(1 if start or options.plain else 2):
        if not options.plain and settings.STEEPNESS_POWER:
            pilot = evidence.process(hyper, kernels, Updater(), len(evidence.u))[0]
            directions = geometry.pack(geometry.steep_directions(pilot, _good_rows(evidence)))
            evidence = replace(evidence, directions=geometry.unpack(directions, p))
        if informed:
            loss, hyper, kernels = _descend(evidence, hyper, kernels)
    searched = start["searched"] if start else 0
    if informed and count >= searched * settings.SEARCH_GROWTH:
        searched, (loss, hyper, kernels) = count, _search(evidence, (loss, hyper, kernels))
    found = {"hyper": hyper.tolist(), "kernels": list(kernels), "directions": directions}
    return found | {"fitted": count, "searched": searched}


def _good_rows(evidence: MarginalLikelihood) -> Array:
    """Some of the best runs, or of the latest half if none is better than another."""
    count, p = evidence.u.shape
    size = min(count, p + 1 if evidence.nugget_shares.any() else max(p + 1, count // 2))
    return np.arange(count - 1, count - 1 - size, -1)[:: 1 + (size - 1) // _MAX_SLOPES]


Fit = tuple[float, Array, tuple[str, str]]


def _search(evidence: MarginalLikelihood, known: Fit) -> Fit:
    options, fresh, (_, hyper, (name, site_name)) = evidence.options, evidence.hyperprior[0], known
    names = ["matern52", "squared_exponential"] if options.kernel == "auto" else [options.kernel]
    starts = [(fresh if other == name else hyper, other) for other in names]
    if options.plain:
        # With no prior to hold them, the likelihood often has a second optimum at short length scales.
        short = fresh - 1.5 * (np.arange(len(fresh)) < evidence.u.shape[1] + evidence.sites.shape[1])
        starts += [(short, other) for other in names]
    if options.nugget == "auto":
        # At the jitter, the loss is flat in the nugget, so solver noise needs a start of its own.
        starts.append((np.concatenate([fresh[:-2], [np.log(1e-6)], fresh[-1:]]), names[-1]))
    fits = [known, *(_descend(evidence, values, (other, site_name)) for values, other in starts)]
    _, hyper, (name, _) = min(fits, key=lambda fit: fit[0])
    if options.kernel == "auto" and evidence.sites.shape[1]:
        fits += [_descend(evidence, hyper, (name, other)) for other in KERNELS if other != site_name]
    return min(fits, key=lambda fit: fit[0])


def _descend(evidence: MarginalLikelihood, hyper: Array, kernels: tuple[str, str]) -> Fit:
    _, sd, low, high = evidence.hyperprior
    free, hyper = low < high, np.clip(hyper, low, high)
    unit = np.minimum(sd[free], 4.0) if not evidence.options.plain else np.ones(free.sum())

    def loss(values: Array) -> tuple[float, Array]:
        hyper[free] = values * unit
        value, gradient = evidence.loss(hyper, kernels)
        return value, gradient[free] * unit

    bounds = np.column_stack([low[free], high[free]]) / unit[:, None]
    limits = {"maxfun": 40 if evidence.options.plain else 20, "maxls": 6, "ftol": 1e-5, "gtol": 1e-2}
    result = minimize(loss, hyper[free] / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    hyper[free] = result.x * unit
    return float(result.fun), hyper, kernels
