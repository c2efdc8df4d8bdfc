"""From runs to rows: which runs and Jacobians are used, and the components that they are given in."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis, reduce_outputs
from pymc_adaptcal.emulator.findings import FaultyJacobian
from pymc_adaptcal.emulator.training import Training, near_misfit
from pymc_adaptcal.spec.limits import max_components


def prepared(runs: Training, faults: tuple[FaultyJacobian, ...]) -> Training:
    """The runs to condition on. A Jacobian that is not to be used is NaN, and each level's best run has no excess."""
    sloped = runs.sloped
    excess = runs.excess.copy()
    for level, own in runs.levels.items():
        excess[own] -= excess[own].min()
        # Ignore a few Jacobians among many runs: with any, the lengths and warps are no longer learned.
        few = 4 * sloped[own].sum() * (runs.signature.n_params + 1) <= own.sum()
        if few or any(fault.level == level for fault in faults):
            sloped = sloped & ~own
    runs = replace(runs, excess=excess)
    runs = replace(runs, outputs=_without_sentinels(runs))
    if not sloped.any():
        return replace(_winsorized(runs), jacobians=None)
    # Pulling a wild run in would set its value against its Jacobian, so it is left out.
    second_best = np.sort(excess[runs.first_level])[:2].max()
    tame = excess <= max(settings.WILD, settings.WILD_TIMES * runs.misfit, excess[sloped].min(), second_best)
    order = np.lexsort((-runs.ids, excess, runs.inputs.coarse & ~paired(runs)))
    kept, sloped = thinned(order[tame[order]], sloped, runs.signature.n_params, settings.MAX_SPAN_DERIVATIVES)
    kept[order[runs.first_level[order]][:2]] = True
    assert runs.jacobians is not None
    return replace(runs, jacobians=np.where(sloped[:, None, None], runs.jacobians, np.nan)).only(kept)


def paired(runs: Training) -> Array:
    """Which runs have the inputs of one at the other level."""
    inputs = np.hstack([runs.inputs.theta, runs.inputs.sites])
    coarse = runs.inputs.coarse
    same = cdist(inputs[coarse], inputs[~coarse], "chebyshev") == 0
    found = np.zeros(len(coarse), bool)
    found[coarse] = same.any(axis=1)
    found[~coarse] = same.any(axis=0)
    return found


def thinned(order: Array, sloped: Array, p: int, size: int) -> tuple[Array, Array]:
    """Masks of the runs and Jacobians that make at most `size` derivatives in the span, from the start of `order`."""
    most = int(np.sqrt(size))
    with_slopes = order[sloped[order]]
    if min(p, len(with_slopes)) > most:  # Each run then widens the span, so costs as much without its Jacobian.
        order = order[(np.arange(len(order)) < most) | (order == with_slopes[0])]
        with_slopes = order[sloped[order]]
    places = np.arange(len(sloped))
    return np.isin(places, order), np.isin(places, with_slopes[: max(size // min(p, len(order)), 1)])


def in_components(runs: Training) -> tuple[Basis, Array, Array]:
    """A basis for the outputs and the Jacobians' columns, and in it the values (M, J) and gradients in u (K, p, J)."""
    p = runs.signature.n_params
    sloped = runs.sloped
    limit = max_components(runs.signature)
    weights = 1.0 / (1.0 + runs.excess / near_misfit(p))
    if len(runs.levels) > 1:  # The few fine runs must have as much say as all the coarse ones.
        for own in runs.levels.values():
            weights[own] /= weights[own].sum()
    if runs.jacobians is None:
        basis, values = reduce_outputs(runs.outputs, runs.noise, weights, limit)
        gradients = np.empty((0, p, values.shape[1]))
    else:
        theta = runs.inputs.theta[sloped]
        step = 0.2 * np.sqrt(p)
        slopes = runs.jacobians[sloped].mT / np.broadcast_to(runs.scale.slope(theta), theta.shape)[..., None]
        # Each column stands in the basis as the output one step away.
        moved = (runs.outputs[sloped, None] + step * slopes).reshape(-1, slopes.shape[2])
        all_weights = np.concatenate([weights, (weights[sloped] / p).repeat(p)])
        basis, scores = reduce_outputs(np.vstack([runs.outputs, moved]), runs.noise, all_weights, limit)
        values = scores[: len(weights)]
        gradients = (scores[len(weights) :].reshape(len(theta), p, -1) - values[sloped, None]) / step
        misses = runs.outputs - basis.offset - values @ basis.vectors
        basis = replace(basis, leftover=np.average(misses**2, axis=0, weights=weights))
    if len(runs.levels) > 1:  # The process has a mean of zero at the coarse level.
        centre = np.average(values, axis=0, weights=weights * runs.first_level)
        basis = replace(basis, offset=basis.offset + centre @ basis.vectors)
        values = values - centre
    return basis, values, gradients


def _without_sentinels(runs: Training) -> Array:
    """The outputs, with the best run's value for an unobserved one that is a million times too large in a poor run.

    No misfit marks such a value, which is a code for "no data" or a blow-up, and it would drown all the others.
    """
    unobserved = np.flatnonzero(np.isinf(runs.noise))
    poor = runs.excess > near_misfit(runs.signature.n_params)
    if not len(unobserved) or not poor.any():
        return runs.outputs
    values = runs.outputs[:, unobserved]
    usual = np.abs(values[~poor]).max(axis=0)
    rows, columns = np.nonzero((np.abs(values) > settings.SENTINEL * usual) & (usual > 0))
    outputs = runs.outputs.copy() if len(rows) else runs.outputs
    for row, column in zip(rows, unobserved[columns], strict=True):
        outputs[row, column] = outputs[runs.excess.argmin(), column]
    return outputs


def _winsorized(runs: Training) -> Training:
    """With wild runs pulled towards the best of their level, keeping their order and direction. They only steer."""
    times = np.maximum(np.sqrt(runs.excess / max(settings.WILD, settings.WILD_TIMES * runs.misfit)), 1.0)
    if times.max() == 1.0:
        return runs
    shrink = (1.0 + np.log(times)) / times
    outputs = np.empty(runs.outputs.shape)
    for own in runs.levels.values():
        best = runs.outputs[own][runs.excess[own].argmin()]
        outputs[own] = best + shrink[own, None] * (runs.outputs[own] - best)
    return replace(runs, outputs=outputs, excess=runs.excess * shrink**2)
