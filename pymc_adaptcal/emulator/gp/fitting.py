"""Fitting the emulator to runs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import reduce_outputs
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.evidence import MarginalLikelihood
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.process import Updater
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.training import Hyperparameters, Training

# Hyperparameters are fitted on at most this many of the best runs.
_MAX_RUNS = 300
# They are refitted once the runs have grown by this factor.
_GROWTH = 1.02
# A run whose misfit is within this of the best one's may lie in the posterior, so it is interpolated.
_NEAR = 30.0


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
    signature, scale = runs.signature, runs.scale
    excess = runs.excess if options.focus else np.zeros(len(runs.ids))
    outputs, excess = _winsorize(runs.outputs, excess, runs.misfit)
    basis, values = reduce_outputs(outputs, runs.noise, 1.0 / (1.0 + excess / _NEAR))
    refit = not start or (optimize and len(excess) >= start["fitted"] * _GROWTH)
    kept = None if refit else start
    updating = updater is not None and len(excess) > _MAX_RUNS
    held = _held(excess, kept) if updating else excess
    order = np.concatenate([np.argsort(-held, kind="stable"), np.arange(len(held), len(excess))])
    excess = np.concatenate([held, excess[len(held) :]])[order]
    values, site_scale = values[order], Scale.of_sites(signature.sites)
    weights, nugget_shares = _focus(excess, signature.n_params)
    evidence = MarginalLikelihood(
        options, scale(runs.inputs.theta[order]), site_scale(runs.inputs.sites[order]), values, weights, nugget_shares
    )
    fitted = kept or _optimize(evidence, start)
    if updating:
        fitted = fitted | {"excess": held.tolist()}
    hyper, kernels = np.array(fitted["hyper"]), tuple(fitted["kernels"])
    process, rotation = evidence.process(hyper, kernels, updater or Updater(), len(held))
    basis = replace(basis, vectors=rotation.T @ basis.vectors)
    nugget = evidence.unpack(hyper, kernels)[1]
    return GPEmulator(signature, scale, site_scale, basis, process, nugget, runs.ids[order]), fitted


def _held(excess: Array, fitted: Hyperparameters | None) -> Array:
    """The excess of the runs that were last factorised in full, unless it has changed enough to matter.

    It sets their order and nuggets, so holding it lets the factorisation stand.
    """
    held = np.array((fitted or {}).get("excess", []))
    if 0 < len(held) <= len(excess) and np.allclose(held, excess[: len(held)], rtol=0.2, atol=_NEAR / 3):
        return held
    return excess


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
    core = 2 * (n_params + 1)
    reach = max(_NEAR, np.sort(excess)[min(core, len(excess)) - 1])
    weights = 1.0 / np.maximum(1.0, excess / reach) ** 0.5
    nugget_shares = np.maximum(excess - _NEAR, 0.0)
    return weights, nugget_shares / max(nugget_shares.max(), 1e-300)


def _optimize(evidence: MarginalLikelihood, start: Hyperparameters | None) -> Hyperparameters:
    """Refit from `start`. Now and then, search afresh over all kernels."""
    count = len(evidence.u)
    if count > _MAX_RUNS:
        best = slice(-_MAX_RUNS, None)
        parts = {name: getattr(evidence, name)[best] for name in ("u", "sites", "values", "weights", "nugget_shares")}
        evidence = replace(evidence, **parts)
    fits = [_descend(evidence, np.array(start["hyper"]), tuple(start["kernels"]))] if start else []
    searched = start["searched"] if start else 0
    if count >= searched * 1.15:
        searched = count
        fits += _search(evidence, fits)
    _, hyper, kernels = min(fits, key=lambda fit: fit[0])
    return {"hyper": hyper.tolist(), "kernels": list(kernels), "fitted": count, "searched": searched}


Fit = tuple[float, Array, tuple[str, str]]


def _search(evidence: MarginalLikelihood, known: list[Fit]) -> list[Fit]:
    options, fresh = evidence.options, evidence.hyperprior[0]
    names = ["matern52", "squared_exponential"] if options.kernel == "auto" else [options.kernel]
    site_name = known[0][2][1] if known else names[0]
    fits = [_descend(evidence, fresh, (name, site_name)) for name in names]
    if options.plain:
        # With no prior to hold them, the likelihood often has a second optimum at short length scales.
        short = fresh - 1.5 * (np.arange(len(fresh)) < evidence.u.shape[1] + evidence.sites.shape[1])
        fits += [_descend(evidence, short, (name, site_name)) for name in names]
    _, best, (name, _) = min(fits + known, key=lambda fit: fit[0])
    if options.kernel == "auto" and evidence.sites.shape[1]:
        fits += [_descend(evidence, best, (name, other)) for other in KERNELS if other != site_name]
    if options.nugget == "auto":
        # At the jitter, the loss is flat in the nugget, so solver noise needs a start of its own.
        noisy = np.concatenate([fresh[:-2], [np.log(1e-6)], fresh[-1:]])
        fits.append(_descend(evidence, noisy, (names[-1], site_name)))
    return fits


def _descend(evidence: MarginalLikelihood, hyper: Array, kernels: tuple[str, str]) -> Fit:
    _, sd, low, high = evidence.hyperprior
    free, hyper = low < high, np.clip(hyper, low, high)
    unit = np.minimum(sd[free], 4.0) if not evidence.options.plain else np.ones(free.sum())

    def loss(values: Array) -> tuple[float, Array]:
        hyper[free] = values * unit
        value, gradient = evidence.loss(hyper, kernels)
        return value, gradient[free] * unit

    bounds = np.column_stack([low[free], high[free]]) / unit[:, None]
    limits = {"maxfun": 40, "maxls": 6, "ftol": 1e-5, "gtol": 1e-2}
    result = minimize(loss, hyper[free] / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    hyper[free] = result.x * unit
    return float(result.fun), hyper, kernels
