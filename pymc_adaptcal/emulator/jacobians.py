"""Whether the Jacobians agree with the differences between neighbouring runs, and if not, what the mistake may be.

Between two runs the trapezoid rule predicts the change in output. If the step is short, its error is small beside
the bend, which is half the difference between what the two Jacobians predict.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.findings import FaultyJacobian
from pymc_adaptcal.emulator.training import Training


def find_faults(runs: Training) -> tuple[FaultyJacobian, ...]:
    """What the runs show to be wrong with each level's Jacobians."""
    found = (
        _fault(runs.only(own & runs.sloped), level) for level, own in runs.levels.items() if runs.sloped[own].any()
    )
    return tuple(fault for fault in found if fault)


def _fault(runs: Training, level: str) -> FaultyJacobian | None:
    assert runs.jacobians is not None
    ends = _pairs(runs)
    if not ends.size:
        return None
    spread = np.ptp(runs.outputs[ends.ravel()], axis=0)
    seen = np.isfinite(runs.noise)
    unit = runs.noise if seen.any() else np.where(spread > 0, 0.01 * spread, 1.0)
    theta = runs.inputs.theta[ends]
    jacobians = runs.jacobians[ends] / unit[:, None]
    # On the prior's scale, a parameter that is emulated by its logarithm bends less.
    steps = np.diff(runs.scale(theta), axis=0) / runs.scale.slope(theta)
    changes = np.diff(runs.outputs[ends], axis=0)[0] / unit
    columns = jacobians * steps[:, :, None]
    first, second = columns.sum(axis=3)
    predicted = (first + second) / 2
    errors = _size(changes - predicted)
    bends = _size(second - first) / 2
    sizes = np.maximum(_size(changes), _size(predicted))
    judged = (bends < 0.25 * sizes) & (sizes > settings.JACOBIAN_NOISE)
    allowed = settings.JACOBIAN_TOLERANCE * sizes + 2.0 * bends + settings.JACOBIAN_NOISE
    gross = (errors > allowed)[judged].sum() > judged.sum() / 2

    weights = 1.0 / (bends + 1e-3 * sizes + settings.JACOBIAN_NOISE)[:, None]
    misses = (weights * (changes - predicted)).ravel()
    columns = weights[..., None] * columns.mean(axis=0)
    remedies = list(_by_one_column(runs, columns.reshape(len(misses), -1), misses))
    if gross:
        remedies = [*_by_all_columns(runs, ends, jacobians, steps, unit, weights, changes), *remedies]
    elif not (errors > 2.0 * bends + settings.JACOBIAN_NOISE).any():
        return None
    explanation = min(((left, text) for text, left in remedies if left < 0.05 * misses @ misses), default=(0, ""))[1]
    if not gross and not explanation:
        return None
    pair = int(np.argmax(errors * weights[:, 0]))
    earlier, later = runs.ids[ends[:, pair]].tolist()
    return FaultyJacobian(level, earlier, later, float(errors[pair] / max(sizes[pair], 1e-300)), explanation)


def _size(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=-1)


def _pairs(runs: Training) -> Array:
    """The rows (2, n) of the closest pairs of a run and its nearest neighbour at the same site."""
    u = runs.scale(runs.inputs.theta)
    sites = runs.inputs.sites
    gaps = cdist(u, u) / np.sqrt(u.shape[1])
    gaps[(gaps == 0) | (sites[:, None] != sites).any(axis=2)] = np.inf
    pairs = np.unique(np.sort([np.arange(len(u)), gaps.argmin(axis=1)], axis=0), axis=1)
    lengths = gaps[*pairs]
    count = min(settings.JACOBIAN_PAIRS, np.sum(lengths < settings.JACOBIAN_STEP))
    return pairs[:, np.argsort(lengths, kind="stable")[:count]]


def _by_one_column(runs: Training, columns: Array, misses: Array) -> Iterator[tuple[str, float]]:
    """The best rescaling of one column, and the squared error that it leaves."""
    norms = np.maximum((columns**2).sum(axis=0), 1e-300)
    shifts = misses @ columns / norms
    best = int(np.argmax(shifts**2 * norms))
    if abs(shifts[best]) > 2.0 * settings.JACOBIAN_TOLERANCE:
        label = runs.signature.labels[best]
        text = f"It would agree if the derivatives in {label} were multiplied by {1 + shifts[best]:.2g}."
        yield text, float(misses @ misses - shifts[best] ** 2 * norms[best])


def _by_all_columns(
    runs: Training, ends: Array, jacobians: Array, steps: Array, unit: Array, weights: Array, changes: Array
) -> Iterator[tuple[str, float]]:
    """Common mistakes, and the squared error that is left once each is undone."""
    assert runs.jacobians is not None
    wanted = (weights * changes).ravel()
    m, p = jacobians.shape[2:]

    def predicted(mended: Array) -> Array:
        return (weights * (mended @ steps[..., None]).mean(axis=0)[..., 0]).ravel()

    natural = runs.signature.natural(runs.outputs[ends])
    theta = runs.inputs.theta[ends]
    gains = np.where(runs.signature.logged, natural, 1.0)[..., None]
    transposed = (runs.jacobians[ends] * gains).reshape(2, -1, p, m).mT / (gains * unit[:, None])
    logarithms = jacobians / np.where(theta > 0, theta, 1.0)[:, :, None]
    for text, mended in [
        ("It seems transposed: the last axis must run over the parameters.", transposed),
        ("It seems to be with respect to the logarithms of the parameters.", logarithms),
        ("It seems to be that of the output's logarithm.", jacobians * natural[..., None]),
        ("Its columns seem to be in reverse order.", jacobians[..., ::-1]),
    ]:
        yield text, float(np.sum((wanted - predicted(mended)) ** 2))
    given = predicted(jacobians)
    factor = wanted @ given / max(given @ given, 1e-300)
    yield f"It would agree if it were multiplied by {factor:.3g}.", float(np.sum((wanted - factor * given) ** 2))
