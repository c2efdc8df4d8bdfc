"""The most probable setting of the hyperparameters."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.evidence import Evidence
from pymc_adaptcal.emulator.gp.hyperparameters import Setting
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.gp.options import Options

_STEP = 1e-3
"""Of a finite difference, in the priors' standard deviations. Rounding in the cost rules out a shorter one."""
_WIDEST = 4.0
"""The longest unit in which a hyperparameter is searched."""


class Optimum(NamedTuple):
    """`loss` is minus the log posterior."""

    loss: float
    setting: Setting


def best(optima: list[Optimum]) -> Optimum:
    return min(optima, key=lambda optimum: optimum.loss)


def shapes_to_try(options: Options) -> list[str]:
    return ["matern52", "squared_exponential"] if options.kernel == "auto" else [options.kernel]


def at_prior(evidence: Evidence, last: Setting | None = None) -> Setting:
    """With the hyperparameters that the evidence judges at their priors' means."""
    shape = shapes_to_try(evidence.options)[-1]
    means = {name: np.full(prior.size, prior.mean) for name, prior in evidence.priors.items()}
    return (last or Setting({}, shape, shape)).with_values(**means)


def descend(evidence: Evidence, start: Setting) -> Optimum:
    """Some steps of L-BFGS-B, with finite differences if the evidence has no gradient."""
    priors = evidence.priors
    fresh = at_prior(evidence).values
    start = start.with_values(**{n: np.clip(start.values.get(n, fresh[n]), p.low, p.high) for n, p in priors.items()})
    # Try larger nuggets first. The cost is flat in one that is far too small, and each finite difference takes a
    # factorisation.
    start, idle = (start, []) if evidence.has_gradient else _with_noise(evidence, start)
    free = {n: prior for n, prior in priors.items() if prior.low < prior.high and fresh[n].size and n not in idle}
    sizes = [fresh[name].size for name in free]
    places = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    mean, sd, low, high, heavy = (
        np.repeat([getattr(prior, name) for prior in free.values()], sizes)
        for name in ("mean", "sd", "low", "high", "heavy")
    )
    unit = np.ones(len(sd)) if evidence.options.plain else np.minimum(sd, _WIDEST)

    def flat(values: dict[str, Array]) -> Array:
        return np.concatenate([np.ravel(values[name]) for name in free])

    def setting(scaled: Array) -> Setting:
        values = scaled * unit
        parts = {name: values[place].reshape(free[name].size) for name, place in zip(free, places, strict=True)}
        return start._replace(values=start.values | parts)

    def loss(scaled: Array) -> tuple[float, Array]:
        if evidence.has_gradient:
            cost, by_name = evidence.cost_with_gradient(setting(scaled))
            gradient = flat(by_name) * unit
        else:
            cost = evidence.cost(setting(scaled))
            moved = [evidence.cost(setting(scaled + step)) for step in _STEP * np.eye(len(scaled))]
            gradient = (np.array(moved) - cost) / _STEP
        z = (scaled * unit - mean) / sd
        penalty = np.where(heavy, np.log1p(z * z), 0.5 * z * z)
        pull = np.where(heavy, 2.0 * z / (1.0 + z * z), z)
        return cost + penalty.sum(), gradient + pull * unit / sd

    evaluations = (40 if evidence.options.plain else 20) if evidence.has_gradient else 6
    limits = {"maxfun": evaluations, "maxls": 6, "ftol": 1e-5, "gtol": 1e-2 if evidence.has_gradient else 0.2}
    bounds = np.column_stack([low, high]) / unit[:, None]
    result = minimize(loss, flat(start.values) / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    return Optimum(float(result.fun), setting(result.x))


def search(evidence: Evidence, known: Optimum) -> Optimum:
    """The best of a known optimum and those from other starts and shapes."""
    options = evidence.options
    points = evidence.points
    last = known.setting
    fresh = at_prior(evidence, last)
    shapes = shapes_to_try(options)
    if points.sloped.any() and len(points) <= points.u.shape[1]:
        # With fewer runs than parameters every prediction extrapolates, which the smoother shape does too boldly.
        shapes = shapes[:1]
        known = known if last.shape in shapes else Optimum(np.inf, last)
    starts = [last._replace(shape=shape) for shape in shapes if shape != last.shape]
    if evidence.has_gradient:
        starts.append(fresh)
    if options.plain:
        # With no prior to hold them, the likelihood often has a second optimum at short length scales.
        short = fresh.with_values(**{name: fresh.values[name] - 1.5 for name in ("lengths", "site_lengths")})
        starts += [short._replace(shape=shape) for shape in shapes]
    if options.nugget == "auto" and evidence.has_gradient:
        # At the jitter, the loss is flat in the nugget, so solver noise needs a start of its own.
        starts.append(fresh.with_values(nugget=np.log(1e-6))._replace(shape=shapes[-1]))
    found = best([known, *(descend(evidence, start) for start in starts)])
    if options.kernel != "auto" or not points.sites.shape[1]:
        return found
    others = [found.setting._replace(site_shape=shape) for shape in KERNELS if shape != last.site_shape]
    return best([found, *(descend(evidence, start) for start in others)])


def _with_noise(evidence: Evidence, setting: Setting) -> tuple[Setting, list[str]]:
    """The setting with each nugget that is at its least tried at some larger sizes, and those that stay there."""
    idle = []
    cost = evidence.cost(setting)
    for name, prior in evidence.priors.items():
        if name.endswith("nugget") and prior.low == setting.values[name] < prior.high:
            idle.append(name)
            for size in settings.LOG_NUGGETS[prior.low < settings.LOG_NUGGETS]:
                trial = setting.with_values(**{name: size})
                if (trial_cost := evidence.cost(trial)) > cost + 1.0:
                    break
                if trial_cost < cost - 1.0:
                    setting = trial
                    cost = trial_cost
                    idle = [other for other in idle if other != name]
    return setting, idle
